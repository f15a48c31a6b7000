/* Builds a diagram level by level. A node's *key* packs a field of bits for each open count and variable. */
#include "exact/diagram.h"

#define WORDS 16       /* of a key; chosen */
#define NARROW_COUNT 8 /* terms; chosen: the order follows such counts, as it does tables, to close them soon */

typedef struct {
    int32_t word, shift;
    uint64_t mask; /* 0 while it is not open */
} field;

/* A count's field holds its total plus one, or 0 once its weight is settled. */
typedef struct {
    field field;
    int64_t low, high;      /* of what later levels may add */
    int32_t levels, listed; /* that are still to add to it; and its place among this level's, plus one */
} open_count;

typedef struct {
    int32_t code;
    pdb_score score;
} outcome;

/* A count that this level adds to. */
typedef struct {
    int32_t count, is_new, from;
    int64_t low, high;
    outcome idle; /* if nothing is added */
} touch;

typedef struct {
    int32_t touch, amount, term;
} addition;

typedef PDB_LIST(uint64_t) words;

typedef struct pdb_frontier {
    int32_t *place, *last_read, *x; /* for each variable; place is its level plus one */
    field *value;
    open_count *count;
    uint64_t used[WORDS];
    pdb_ints order, factors, read, addition_start, slots;
    PDB_LIST(touch) touches;
    PDB_LIST(addition) additions;
    words keys, next;
} frontier;

static inline int32_t get(const uint64_t *key, field f) { return (int32_t)(key[f.word] >> f.shift & f.mask); }

static inline void put(uint64_t *key, field f, int32_t code) {
    key[f.word] = (key[f.word] & ~(f.mask << f.shift)) | ((uint64_t)code & f.mask) << f.shift;
}

static int open_field(frontier *f, field *opened, int32_t highest) {
    int bits = ilogb(highest > 1 ? highest : 1) + 1;
    uint64_t mask = ((uint64_t)1 << bits) - 1;
    for (int32_t word = 0; word < WORDS; word++)
        for (int32_t shift = 0; ~f->used[word] && shift + bits <= 64; shift++) {
            if (f->used[word] & mask << shift) continue;
            f->used[word] |= mask << shift;
            *opened = (field){word, shift, mask};
            return 1;
        }
    return 0;
}

static void close_field(frontier *f, field *closed) {
    put(f->used, *closed, 0);
    *closed = (field){0};
}

static void enlist(pdb_diagrams *d, int32_t v) {
    frontier *f = d->frontier;
    if (f->place[v]) return;
    PDB_PUSH(d->memory, f->order, v);
    f->place[v] = (int32_t)f->order.n;
}

/* Breadth first along narrow factors, and otherwise as the rows come. */
static void find_order(pdb_diagrams *d, const int32_t *variables, int32_t n) {
    const pdb_graph *g = d->graph;
    const pdb_counts *c = &g->counts;
    frontier *f = d->frontier;
    f->order.n = 0;
    for (int32_t i = 0; i < n; i++)
        f->place[variables[i]] = f->last_read[variables[i]] = 0, f->value[variables[i]] = (field){0};
    for (int32_t done = 0, next = 0; done < n; done++) {
        while (f->order.n == done) enlist(d, variables[next++]);
        int32_t v = f->order.at[done];
        for (int32_t k = g->link_start[v]; k < g->link_start[v + 1]; k++)
            for (int32_t a = g->scope_start[g->link[k].factor]; a < g->scope_start[g->link[k].factor + 1]; a++)
                enlist(d, g->scope[a]);
        for (int32_t value = 0; c->n && value < g->size[v]; value++) PDB_EACH_USE(use, c, v, value) {
                int32_t first = c->term_start[use->count], end = c->term_start[use->count + 1];
                f->count[use->count] = (open_count){0};
                if (use->term >= 0) PDB_EACH_LITERAL(k, c, use->term) enlist(d, c->variable[k]);
                for (int32_t k = c->literal_start[first]; end - first <= NARROW_COUNT && k < c->literal_start[end]; k++)
                    enlist(d, c->variable[k]);
            }
    }
}

/* Whether `v` is the last of these variables. If so, the others are noted as read. */
static int ends_with(pdb_diagrams *d, const int32_t *variables, int32_t n, int32_t v) {
    frontier *f = d->frontier;
    for (int32_t k = 0; k < n; k++)
        if (f->place[variables[k]] > f->place[v]) return 0;
    for (int32_t k = 0; k < n; k++) {
        if (variables[k] == v || f->x[variables[k]] == ~v) continue;
        f->x[variables[k]] = ~v;
        PDB_PUSH(d->memory, f->read, variables[k]);
    }
    return 1;
}

static void gather_value(pdb_diagrams *d, int32_t v, int32_t value) {
    const pdb_counts *c = &d->graph->counts;
    frontier *f = d->frontier;
    int64_t low = 0, high = 0;
    int32_t latest = -1;
    PDB_EACH_USE(use, c, v, value) {
        const int32_t *start = c->literal_start + (use->term < 0 ? 0 : use->term);
        if (use->term >= 0 && !ends_with(d, c->variable + start[0], start[1] - start[0], v)) continue;
        open_count *count = &f->count[use->count];
        if (!count->listed) {
            PDB_PUSH(d->memory, f->touches, ((touch){.count = use->count}));
            count->listed = (int32_t)f->touches.n;
        }
        if (use->count != latest) low = high = 0, latest = use->count;
        touch *t = &f->touches.at[count->listed - 1];
        *(use->amount < 0 ? &low : &high) += use->amount;
        t->low = low < t->low ? low : t->low, t->high = high > t->high ? high : t->high;
        PDB_PUSH(d->memory, f->additions, ((addition){count->listed - 1, use->amount, use->term}));
    }
}

/* Lists the factors and terms that end with this variable. */
static void gather(pdb_diagrams *d, int32_t v) {
    const pdb_graph *g = d->graph;
    frontier *f = d->frontier;
    f->factors.n = f->read.n = f->touches.n = f->additions.n = f->addition_start.n = 0;
    for (int32_t k = g->link_start[v]; k < g->link_start[v + 1]; k++) {
        const int32_t *start = g->scope_start + g->link[k].factor;
        if (ends_with(d, g->scope + start[0], start[1] - start[0], v))
            PDB_PUSH(d->memory, f->factors, g->link[k].factor);
    }
    for (int32_t value = 0; value <= g->size[v]; value++) {
        PDB_PUSH(d->memory, f->addition_start, (int32_t)f->additions.n);
        if (g->counts.n && value < g->size[v]) gather_value(d, v, value);
    }
    for (int64_t k = 0; k < f->read.n; k++) f->x[f->read.at[k]] = 0;
    for (int64_t k = 0; k < f->touches.n; k++) f->count[f->touches.at[k].count].listed = 0;
}

static void look_ahead(pdb_diagrams *d) {
    frontier *f = d->frontier;
    for (int32_t level = 0; level < f->order.n && !pdb_spend(d->watch, 8); level++) {
        gather(d, f->order.at[level]);
        for (int64_t k = 0; k < f->read.n; k++) f->last_read[f->read.at[k]] = level;
        for (const touch *t = f->touches.at; t < f->touches.at + f->touches.n; t++) {
            open_count *count = &f->count[t->count];
            count->low += t->low, count->high += t->high, count->levels++;
        }
    }
}

/* A count is settled once nothing that is still to come can change its weight. Clashes are paid as they arise. */
static inline outcome resolve(const pdb_diagrams *d, const touch *t, int32_t to) {
    const pdb_graph *g = d->graph;
    const open_count *count = &d->frontier->count[t->count];
    int32_t clash = g->counts.clash[t->count];
    double weight =
        clash && count->levels ? NAN : pdb_weight_throughout(g, t->count, to + count->low, to + count->high);
    int64_t broken = clash * (pdb_pairs(to) - pdb_pairs(t->from)) + (weight == -INFINITY);
    return (outcome){isnan(weight) ? to + 1 : 0, {weight > -INFINITY ? weight : 0, broken}};
}

static inline uint64_t hash_of(const uint64_t *key, int32_t width) {
    uint64_t hash = 0;
    for (int32_t w = 0; w < width; w++) hash = pdb_mix(hash + key[w]);
    return hash;
}

static inline int32_t *slot_of(const frontier *f, const uint64_t *key, int32_t width) {
    uint64_t mask = (uint64_t)f->slots.n - 1, at = hash_of(key, width) & mask;
    for (; f->slots.at[at]; at = (at + 1) & mask) {
        const uint64_t *other = f->next.at + (int64_t)(f->slots.at[at] - 1) * width;
        uint64_t differs = 0;
        for (int32_t w = 0; w < width; w++) differs |= other[w] ^ key[w];
        if (!differs) break;
    }
    return &f->slots.at[at];
}

static void make_slots(pdb_diagrams *d, int64_t room, int32_t width) {
    frontier *f = d->frontier;
    PDB_RESERVE(d->memory, f->slots, room);
    memset(f->slots.at, 0, (size_t)(f->slots.n = room) * sizeof *f->slots.at);
    for (int32_t k = 0; (int64_t)k * width < f->next.n; k++)
        *slot_of(f, f->next.at + (int64_t)k * width, width) = k + 1;
}

/* Its number within the next level. */
static inline int32_t node_for(pdb_diagrams *d, const uint64_t *key, int32_t width) {
    frontier *f = d->frontier;
    int32_t *slot = slot_of(f, key, width);
    if (*slot) return *slot - 1;
    int32_t node = (int32_t)(f->next.n / width);
    *slot = node + 1;
    for (int32_t w = 0; w < width; w++) PDB_PUSH(d->memory, f->next, key[w]);
    if (2 * (int64_t)node >= f->slots.n) make_slots(d, 4 * f->slots.n, width);
    return node;
}

/* Reads a node's key, and leaves in it what follows if the variable adds to no count. */
static pdb_score unpack(pdb_diagrams *d, uint64_t *key, int32_t level) {
    frontier *f = d->frontier;
    pdb_score score = {0, 0};
    for (const int32_t *u = f->read.at; u < f->read.at + f->read.n; u++) {
        f->x[*u] = get(key, f->value[*u]);
        if (f->last_read[*u] == level) put(key, f->value[*u], 0);
    }
    for (touch *t = f->touches.at; t < f->touches.at + f->touches.n; t++) {
        t->from = t->is_new ? d->graph->counts.base[t->count] : get(key, f->count[t->count].field) - 1;
        if (t->from < 0) continue;
        t->idle = resolve(d, t, t->from);
        put(key, f->count[t->count].field, t->idle.code);
        score.soft += t->idle.score.soft, score.broken += t->idle.score.broken;
    }
    return score;
}

static void expand(pdb_diagrams *d, const pdb_level *level, const uint64_t *idle, pdb_score idle_score, int32_t width,
                   int32_t first_next) {
    const pdb_graph *g = d->graph;
    frontier *f = d->frontier;
    int32_t v = level->variable;
    uint64_t key[WORDS];
    for (int32_t value = 0; value < g->size[v]; value++) {
        pdb_score score = {idle_score.soft + g->padded_log[g->unary[v] + value], idle_score.broken};
        for (int32_t w = 0; w < width; w++) key[w] = idle[w];
        f->x[v] = value;
        for (int32_t k = f->addition_start.at[value], end = f->addition_start.at[value + 1], more = 0; k < end; k++) {
            const addition *a = &f->additions.at[k];
            const touch *t = &f->touches.at[a->touch];
            more += t->from >= 0 && pdb_holds(&g->counts, a->term, f->x, v) ? a->amount : 0;
            if (!more || (k + 1 < end && a[1].touch == a->touch)) continue;
            outcome found = resolve(d, t, t->from + more);
            put(key, f->count[t->count].field, found.code);
            score.soft += found.score.soft - t->idle.score.soft;
            score.broken += found.score.broken - t->idle.score.broken;
            more = 0;
        }
        for (int64_t k = 0; k < f->factors.n; k++) score.soft += g->log[pdb_entry_of(g, f->factors.at[k], f->x)];
        if (score.broken > 0 || score.soft == -INFINITY) continue;
        put(key, f->value[v], value);
        int32_t to = first_next + node_for(d, key, width);
        PDB_PUSH(d->memory, d->edge, ((pdb_edge){to, value, score.soft}));
        if (level->watched >= 0)
            PDB_PUSH(d->memory, d->entry,
                     pdb_entry_of(g, level->watched, f->x) - g->table_start[g->factor_table[level->watched]]);
    }
}

/* Returns the words of the next level's keys, or 0 if they would be too many. */
static int32_t open_level(pdb_diagrams *d, int32_t level) {
    const pdb_graph *g = d->graph;
    frontier *f = d->frontier;
    int32_t v = f->order.at[level], watched = -1, width = WORDS;
    gather(d, v);
    if (f->last_read[v] > level && !open_field(f, &f->value[v], g->size[v] - 1)) return 0;
    for (touch *t = f->touches.at; t < f->touches.at + f->touches.n; t++) {
        open_count *count = &f->count[t->count];
        count->low -= t->low, count->high -= t->high, count->levels--;
        t->is_new = !count->field.mask;
        if (t->is_new && count->levels && !open_field(f, &count->field, pdb_highest_total(g, t->count) + 1)) return 0;
    }
    for (int64_t k = 0; k < f->factors.n; k++)
        if (f->factors.at[k] >= g->factors - d->watched) watched = f->factors.at[k];
    PDB_PUSH(d->memory, d->level, ((pdb_level){v, (int32_t)d->edge_start.n, watched, (int32_t)d->entry.n}));
    while (width > 1 && !f->used[width - 1]) width--;
    return width;
}

static void close_level(frontier *f, int32_t level) {
    for (const int32_t *u = f->read.at; u < f->read.at + f->read.n; u++)
        if (f->last_read[*u] == level) close_field(f, &f->value[*u]);
    for (const touch *t = f->touches.at; t < f->touches.at + f->touches.n; t++)
        if (!f->count[t->count].levels) close_field(f, &f->count[t->count].field);
    words spare = f->keys;
    f->keys = f->next, f->next = spare, f->next.n = 0;
}

/* What the levels that are `left` will cost at least, if the diagram goes on growing for a few of them. */
static double forecast(double work, double growth, int32_t left) {
    double total = 0, next = work;
    for (int32_t k = 0; k < 3 && k < left; k++) total += next *= growth;
    return growth < 1 ? total : fmax(total, work * left / 4);
}

/* Returns how many nodes the last level has, or -1. */
static int64_t build_levels(pdb_diagrams *d, int32_t n, double *allowance) {
    frontier *f = d->frontier;
    int64_t nodes = 1;
    int32_t old_width = 1;
    for (int32_t level = 0; level < n && nodes; level++) {
        int32_t width = open_level(d, level), first_next = (int32_t)(d->edge_start.n + nodes);
        if (!width) return -1;
        int64_t edges = d->edge.n, room = 16;
        int64_t size = d->graph->size[f->order.at[level]];
        int64_t each = size * (1 + f->factors.n + width / 4) + f->touches.n + f->additions.n / 2;
        while (room < 4 * nodes) room *= 2;
        make_slots(d, room, width);
        for (int64_t node = 0; node < nodes; node++) {
            uint64_t key[WORDS];
            for (int32_t w = 0; w < width || w < old_width; w++)
                key[w] = w < old_width ? f->keys.at[node * old_width + w] : 0;
            PDB_PUSH(d->memory, d->edge_start, (int32_t)d->edge.n);
            pdb_score idle = unpack(d, key, level);
            expand(d, &d->level.at[d->level.n - 1], key, idle, width, first_next);
            *allowance -= (double)(d->edge.n - d->edge_start.at[d->edge_start.n - 1]) + (double)each / 16;
            if (*allowance < 0 || pdb_spend(d->watch, each)) return -1;
        }
        int64_t next = f->next.n / width;
        double work = (double)(d->edge.n - edges) + (double)(nodes * each) / 16;
        if (nodes > 64 && forecast(work, (double)next / (double)nodes, n - level - 1) > *allowance) return -1;
        close_level(f, level);
        nodes = next, old_width = width;
    }
    return nodes;
}

int pdb_build_diagram(pdb_diagrams *d, const int32_t *variables, int32_t n, double *allowance, pdb_diagram *built) {
    const pdb_graph *g = d->graph;
    if (*allowance < n) return 0;
    for (int32_t i = 0; i < n; i++)
        if (pdb_is_tallied(g, variables[i]) || pdb_is_grouped(g, variables[i])) return 0;
    if (!d->frontier) {
        frontier *made = d->frontier = PDB_NEW(d->memory, frontier, 1);
        made->place = PDB_NEW(d->memory, int32_t, g->variables);
        made->last_read = PDB_NEW(d->memory, int32_t, g->variables);
        made->x = PDB_NEW(d->memory, int32_t, g->variables);
        made->value = PDB_NEW(d->memory, field, g->variables);
        made->count = PDB_NEW(d->memory, open_count, g->counts.n);
    }
    frontier *f = d->frontier;
    const pdb_diagrams before = *d;
    memset(f->used, 0, sizeof f->used);
    f->keys.n = f->next.n = 0;
    PDB_PUSH(d->memory, f->keys, 0);
    find_order(d, variables, n);
    look_ahead(d);
    int64_t nodes = d->watch->stopped ? -1 : build_levels(d, n, allowance);
    *built = (pdb_diagram){(int32_t)before.level.n, nodes < 0 ? 0 : n, !nodes};
    if (nodes > 0) {
        PDB_PUSH(d->memory, d->level, ((pdb_level){-1, (int32_t)d->edge_start.n, -1, 0}));
        PDB_PUSH(d->memory, d->edge_start, (int32_t)d->edge.n);
    } else {
        d->level.n = before.level.n, d->edge.n = before.edge.n;
        d->edge_start.n = before.edge_start.n, d->entry.n = before.entry.n;
    }
    return nodes >= 0;
}
