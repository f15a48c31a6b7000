/* Grows each connected set of nodes once, from its first node, as in Wernicke's ESU (2006).

   Sending one node away is a one-to-one map on the groupings in which a set is together. So their chance is at most the
   exponential of what that node gets from the set and could get from all others. */
#include "kinds/clusters/listing.h"

#define MOST_MEMBERS 16
#define MOST_TRIES 64 /* for each cluster that may be kept; chosen */

typedef struct {
    pdb_clustering_state *p;
    pdb_listing *out;
    const uint8_t *ties;
    double *pull, left_out; /* each node's attractions together */
    uint8_t *is_reached;
    pdb_ints waiting;
    int32_t member[MOST_MEMBERS], found, tries;
    double got[MOST_MEMBERS][MOST_MEMBERS], lost[MOST_MEMBERS][MOST_MEMBERS]; /* by set size and member */
} growth;

static double of_strangers(const growth *g, int32_t a, int32_t b) {
    return g->out->each_pair * g->p->rows[a] * g->p->rows[b];
}

static double together(growth *g, int32_t a, int32_t b) {
    pdb_clustering_state *p = g->p;
    double weight = pdb_unlisted_weight(p, a, b) + of_strangers(g, a, b);
    if (p->pair_start[a + 1] - p->pair_start[a] > p->pair_start[b + 1] - p->pair_start[b]) {
        int32_t held = a;
        a = b, b = held;
    }
    for (int32_t k = p->pair_start[a]; k < p->pair_start[a + 1]; k++)
        if (p->partner[k] == b) return weight + p->pair_weight[k];
    return weight;
}

static void keep(growth *g, int32_t n, double log_weight) {
    for (int32_t i = 0; i < n; i++) PDB_PUSH(&g->p->memory, g->out->items, g->member[i]);
    PDB_PUSH(&g->p->memory, g->out->length, n);
    PDB_PUSH(&g->p->memory, g->out->log_weight, log_weight);
    g->found++;
}

/* The set has n members, and may gain the nodes that wait from `next` on. Returns 0 if it has had to give up. */
static int grow(growth *g, int32_t n, int32_t rows, double log_weight, int64_t next) {
    pdb_clustering_state *p = g->p;
    int64_t before = g->waiting.n;
    int32_t last = g->member[n - 1], is_done = n < MOST_MEMBERS;
    for (int32_t k = p->pair_start[last]; k < p->pair_start[last + 1]; k++) {
        int32_t v = p->partner[k];
        if (!g->ties[k] || g->is_reached[v] || p->first_row[v] <= p->first_row[g->member[0]]) continue;
        g->is_reached[v] = 1;
        PDB_PUSH(&p->memory, g->waiting, v);
    }
    for (; is_done && next < g->waiting.n; next++) {
        int32_t v = g->member[n] = g->waiting.at[next];
        double *got = g->got[n], *lost = g->lost[n], alone = 0, within = 0;
        got[n] = lost[n] = 0;
        for (int32_t i = 0; i < n; i++) {
            double weight = together(g, g->member[i], v);
            got[i] = g->got[n - 1][i] + weight, lost[i] = g->lost[n - 1][i] + fmin(weight, 0);
            got[n] += weight, lost[n] += fmin(weight, 0);
        }
        for (int32_t i = 0; i <= n; i++)
            alone = fmin(alone, got[i]), within = fmin(within, lost[i] + g->pull[g->member[i]]);
        double grown = log_weight + got[n] + pdb_growth(g->out, rows, p->rows[v]);
        if (grown == -INFINITY) within = -INFINITY;
        if (within <= -PDB_NEGLIGIBLE) g->left_out += exp(within);
        else if (alone <= -PDB_NEGLIGIBLE) g->left_out += exp(alone);
        else keep(g, n + 1, grown);
        is_done = g->found <= g->out->most && ++g->tries <= MOST_TRIES * g->out->most && !pdb_spend(p->watch, 8 * n);
        if (is_done && within > -PDB_NEGLIGIBLE) is_done = grow(g, n + 1, rows + p->rows[v], grown, next + 1);
    }
    while (g->waiting.n > before) g->is_reached[g->waiting.at[--g->waiting.n]] = 0;
    return is_done;
}

static void list_clusters(pdb_clustering_state *p, const uint8_t *ties, pdb_listing *out) {
    growth g = {.p = p, .out = out, .ties = ties};
    g.pull = PDB_NEW(&p->memory, double, p->n);
    g.is_reached = PDB_NEW(&p->memory, uint8_t, p->n);
    for (int32_t v = 0; v < p->n; v++)
        for (int32_t k = p->pair_start[v]; k < p->pair_start[v + 1]; k++)
            g.pull[v] += fmax(p->pair_weight[k] + of_strangers(&g, v, p->partner[k]), 0);
    for (int32_t c = 0; c < out->components; c++) {
        int64_t items = out->items.n, clusters = out->length.n;
        int is_done = 1;
        g.left_out = 0;
        for (int32_t at = out->start[c]; is_done && at < out->start[c + 1]; at++) {
            g.member[0] = out->node[at], g.found = g.tries = 0;
            is_done = grow(&g, 1, p->rows[g.member[0]], 0, 0);
        }
        if (is_done) out->count[c] = (int32_t)(out->length.n - clusters), out->left_out[c] = g.left_out;
        else out->items.n = items, out->length.n = out->log_weight.n = clusters;
    }
}

int pdb_list_clusters(pdb_clustering_state *p, const uint8_t *ties, pdb_listing *listing) {
    PDB_GUARD(&p->memory);
    list_clusters(p, ties, listing);
    return p->watch->stopped;
}
