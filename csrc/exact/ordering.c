#include "exact/ordering.h"

#define CANDIDATES_TO_CUT 64 /* chosen */
#define TOO_WIDE 1e18        /* entries; about the most that 64 bits count */

typedef struct {
    pdb_orderer *o;
    const int32_t *variables;
    double log_budget, noise;
} job;

static uint64_t *edge_slot(const pdb_orderer *o, uint64_t key) {
    uint64_t mask = (uint64_t)o->edges.n - 1, at = pdb_mix(key) & mask;
    while (o->edges.at[at] && o->edges.at[at] != key) at = (at + 1) & mask;
    return &o->edges.at[at];
}

static inline uint64_t edge_key(int32_t a, int32_t b) {
    return a < b ? (uint64_t)a << 32 | (uint64_t)b : (uint64_t)b << 32 | (uint64_t)a;
}

static void double_edges(pdb_orderer *o) {
    uint64_t *old = o->edges.at;
    int64_t n = o->edges.n;
    o->edges.at = PDB_NEW(o->memory, uint64_t, 2 * n);
    o->edges.room = o->edges.n = 2 * n;
    for (int64_t i = 0; i < n; i++)
        if (old[i]) *edge_slot(o, old[i]) = old[i];
    pdb_release(o->memory, old);
}

static inline double log_size(const job *j, int32_t vertex) {
    int32_t size = j->o->graph->size[j->variables[vertex]];
    return size == 2 ? 1 : log2(size);
}

static void connect(const job *j, int32_t a, int32_t b) {
    pdb_orderer *o = j->o;
    uint64_t *slot = edge_slot(o, edge_key(a, b));
    if (*slot) return;
    *slot = edge_key(a, b);
    if (2 * ++o->edge_count > o->edges.n) double_edges(o);
    for (int side = 0; side < 2; side++) {
        pdb_vertex *vertex = &o->vertex.at[side ? a : b];
        PDB_PUSH(o->memory, vertex->neighbours, side ? b : a);
        vertex->log_clique += log_size(j, side ? b : a);
        vertex->degree++;
    }
}

static pdb_ints *living_neighbours(pdb_orderer *o, int32_t v) {
    pdb_ints *list = &o->vertex.at[v].neighbours;
    int64_t kept = 0;
    for (int64_t k = 0; k < list->n; k++)
        if (!o->vertex.at[list->at[k]].gone) list->at[kept++] = list->at[k];
    list->n = kept;
    return list;
}

static void sift(pdb_orderer *o, int32_t at) {
    int32_t *heap = o->heap.at, v = heap[at];
    pdb_vertex *vertex = o->vertex.at;
    for (;;) {
        int32_t next = 2 * at + 1;
        if (at && vertex[heap[(at - 1) / 2]].score > vertex[v].score) {
            next = (at - 1) / 2;
        } else {
            if (next + 1 < o->heap.n && vertex[heap[next + 1]].score < vertex[heap[next]].score) next++;
            if (next >= o->heap.n || vertex[heap[next]].score >= vertex[v].score) break;
        }
        vertex[heap[at] = heap[next]].heap_index = at;
        at = next;
    }
    vertex[heap[at] = v].heap_index = at;
}

static void rescore(const job *j, int32_t v) {
    pdb_orderer *o = j->o;
    pdb_vertex *vertex = &o->vertex.at[v];
    vertex->score = TOO_WIDE;
    if (vertex->log_clique <= j->log_budget) {
        const pdb_ints *near = living_neighbours(o, v);
        double fill = 0, chance = pdb_uniform(o->random);
        for (int64_t a = 0; a < near->n; a++)
            for (int64_t b = 0; b < a; b++)
                if (!*edge_slot(o, edge_key(near->at[a], near->at[b])))
                    fill += log_size(j, near->at[a]) + log_size(j, near->at[b]);
        vertex->score =
            fill * (1 + fmax(j->noise, 0) * chance) + vertex->log_clique / 64 + chance / 16 + 1e6 * vertex->depth;
        o->watch->credit -= near->n * near->n / 4 + 4;
    }
    sift(o, vertex->heap_index);
}

static void take_out(const job *j, int32_t v, int eliminate, int32_t step) {
    pdb_orderer *o = j->o;
    const pdb_ints *near = living_neighbours(o, v);
    int32_t at = o->vertex.at[v].heap_index;
    int64_t edges_before = o->edge_count;
    o->vertex.at[v].gone = 1;
    o->heap.at[at] = o->heap.at[--o->heap.n];
    if (at < o->heap.n) sift(o, at);
    for (int64_t a = 0; a < near->n; a++) {
        o->vertex.at[near->at[a]].log_clique -= log_size(j, v);
        o->vertex.at[near->at[a]].degree--;
        o->vertex.at[near->at[a]].rescored = step;
        for (int64_t b = 0; eliminate && b < a; b++) connect(j, near->at[a], near->at[b]);
    }
    for (int64_t a = 0; a < near->n; a++) rescore(j, near->at[a]);
    /* New edges also lower the fill of vertices two steps away. Hubs are passed over, to stay linear. */
    for (int64_t a = 0; o->edge_count > edges_before && near->n > 2 && a < near->n; a++) {
        if (o->vertex.at[near->at[a]].degree > 64) continue;
        const pdb_ints *far = living_neighbours(o, near->at[a]);
        for (int64_t b = 0; b < far->n; b++) {
            if (o->vertex.at[far->at[b]].rescored == step) continue;
            o->vertex.at[far->at[b]].rescored = step;
            rescore(j, far->at[b]);
        }
    }
}

/* The busiest of some vertices: cutting it helps most. Those that earlier orders left out count for less, since
   a variable that is in no wide block is hard to move. */
static int32_t vertex_to_cut(const job *j) {
    pdb_orderer *o = j->o;
    int32_t best = -1;
    double most = -1;
    for (int tries = 0; tries < CANDIDATES_TO_CUT; tries++) {
        int32_t v = o->heap.at[pdb_below(o->random, (int32_t)o->heap.n)];
        double worth = o->vertex.at[v].log_clique / (1 + o->cuts[j->variables[v]]);
        if (worth > most) best = v, most = worth;
    }
    o->cuts[j->variables[best]]++;
    return best;
}

/* Sets each vertex's depth, breadth first, and returns a deepest one. */
static int32_t measure_from(pdb_orderer *o, int32_t start, int32_t n) {
    for (int32_t v = 0; v < n; v++) o->vertex.at[v].depth = 0;
    o->vertex.at[start].depth = 1;
    PDB_PUSH(o->memory, o->order, start);
    for (int64_t done = 0; done < o->order.n; done++) {
        const pdb_vertex *vertex = &o->vertex.at[start = o->order.at[done]];
        for (const int32_t *next = vertex->neighbours.at; next < vertex->neighbours.at + vertex->neighbours.n; next++) {
            if (o->vertex.at[*next].depth) continue;
            o->vertex.at[*next].depth = vertex->depth + 1;
            PDB_PUSH(o->memory, o->order, *next);
        }
    }
    o->order.n = 0;
    return start;
}

static void load(const job *j, int32_t n) {
    pdb_orderer *o = j->o;
    const pdb_graph *g = o->graph;
    if (!o->local)
        o->local = PDB_NEW(o->memory, int32_t, g->variables), o->cuts = PDB_NEW(o->memory, int32_t, g->variables);
    while (o->vertex.n < n) PDB_PUSH(o->memory, o->vertex, (pdb_vertex){0});
    for (o->edges.n = 16; o->edges.n < 4 * (int64_t)n;) o->edges.n *= 2;
    PDB_RESERVE(o->memory, o->edges, o->edges.n);
    memset(o->edges.at, 0, (size_t)o->edges.n * sizeof *o->edges.at);
    o->edge_count = o->heap.n = o->order.n = 0;
    for (int32_t v = 0; v < n; v++) {
        pdb_vertex *vertex = &o->vertex.at[v];
        *vertex = (pdb_vertex){.neighbours = vertex->neighbours, .log_clique = log_size(j, v), .heap_index = v};
        vertex->neighbours.n = 0;
        o->local[j->variables[v]] = v + 1;
    }
    for (int32_t v = 0; v < n; v++)
        for (int32_t k = g->link_start[j->variables[v]]; k < g->link_start[j->variables[v] + 1]; k++) {
            if (g->link[k].other == PDB_GROUP_LINK) continue;
            for (int32_t a = g->scope_start[g->link[k].factor]; a < g->scope_start[g->link[k].factor + 1]; a++)
                if (o->local[g->scope[a]] > v + 1) connect(j, v, o->local[g->scope[a]] - 1);
        }
    if (j->noise < 0) measure_from(o, measure_from(o, 0, n), n);
    for (int32_t v = 0; v < n; v++) {
        o->local[j->variables[v]] = 0;
        PDB_PUSH(o->memory, o->heap, v);
        rescore(j, v);
    }
}

double pdb_order(pdb_orderer *o, const int32_t *variables, int32_t n, double budget, int may_cut, double noise) {
    job j = {o, variables, log2(budget) + 1e-6, noise};
    double entries = 0;
    load(&j, n);
    for (int32_t step = 1; o->heap.n; step++) {
        int32_t v = o->heap.at[0];
        if (pdb_spend(o->watch, 4)) return INFINITY;
        if (o->vertex.at[v].score < TOO_WIDE) {
            entries += exp2(o->vertex.at[v].log_clique);
            PDB_PUSH(o->memory, o->order, variables[v]);
            take_out(&j, v, 1, step);
        } else if (may_cut) {
            take_out(&j, vertex_to_cut(&j), 0, step);
        } else {
            return INFINITY;
        }
    }
    return entries;
}
