#include "kinds/clusters/listing.h"

#include "base/vector.h"

#define MOST_NODES 1024 /* whose weights take 8 MB */
#define MOST_ASKED 128  /* nodes, if SQL must be run for each pair of them; chosen */
#define TIE 1e-9        /* of equally likely groupings, the best has the most clusters */
/* Pairs looked at, for one component and for those that fail together; chosen as a tenth of a second, and a second. */
#define MOST_WORK 5e7
#define MOST_WASTE 5e8

typedef struct {
    pdb_clustering_state *p;
    pdb_listing *out;
    int32_t n, found, *place; /* node -> its place in the component + 1 */
    double best, left_out, work;
    pdb_doubles weight; /* n by n, in the component's own order */
    pdb_doubles gain;   /* a row for each step: what joining each cluster adds */
    const int32_t *nodes;
    /* For each step. `bound` is on the log of what all ways to go on from it add up to. */
    int32_t order[MOST_NODES], cluster[MOST_NODES];
    double bound[MOST_NODES + 1];
    int32_t first_row[MOST_NODES], rows[MOST_NODES + 1]; /* of each cluster */
} search;

static void weigh_pairs(search *s) {
    pdb_clustering_state *p = s->p;
    int32_t n = s->n;
    PDB_RESERVE(&p->memory, s->weight, n * n);
    PDB_RESERVE(&p->memory, s->gain, n * n);
    for (int32_t i = 0; i < n; i++) s->place[s->nodes[i]] = i + 1;
    for (int32_t i = 0; i < n; i++) {
        int32_t v = s->nodes[i];
        double *row = s->weight.at + i * n;
        for (int32_t j = 0; j < n; j++)
            row[j] =
                i == j ? 0
                       : pdb_unlisted_weight(p, v, s->nodes[j]) + s->out->each_pair * p->rows[v] * p->rows[s->nodes[j]];
        for (int32_t k = p->pair_start[v]; k < p->pair_start[v + 1]; k++)
            if (s->place[p->partner[k]]) row[s->place[p->partner[k]] - 1] += p->pair_weight[k];
    }
    for (int32_t i = 0; i < n; i++) s->place[s->nodes[i]] = 0;
}

/* Next comes the node that the earlier ones attract most, so that a wrong turn shows soon. Whichever cluster it joins,
   its choices together weigh at most the product of 1 + exp(weight) over the earlier nodes. */
static void choose_order(search *s) {
    int32_t n = s->n, *order = s->order;
    double *pull = s->gain.at;
    for (int32_t i = 0; i < n; i++) order[i] = i, pull[i] = 0;
    for (int32_t step = 0; step < n; step++) {
        int32_t best = step;
        for (int32_t i = step; i < n; i++) best = pull[order[i]] > pull[order[best]] ? i : best;
        int32_t next = order[best];
        order[best] = order[step], order[step] = next;
        s->bound[step] = pull[next];
        for (int32_t i = step + 1; i < n; i++) {
            double weight = s->weight.at[next * n + order[i]];
            pull[order[i]] += s->out->most == 1 ? fmax(weight - TIE, 0) : fmax(weight, 0) + log1p(exp(-fabs(weight)));
        }
    }
    s->bound[n] = 0;
    for (int32_t step = n - 1; step >= 0; step--) s->bound[step] += s->bound[step + 1];
}

static void keep(search *s, double log_weight) {
    pdb_listing *out = s->out;
    int32_t *first = s->first_row;
    if (out->most == 1 && s->found) out->items.n -= s->n, out->length.n--, out->log_weight.n--, s->found--;
    if (log_weight > s->best) s->left_out *= exp(s->best - log_weight), s->best = log_weight;
    for (int32_t step = 0; step < s->n; step++) first[step] = INT32_MAX;
    for (int32_t step = 0; step < s->n; step++) {
        int32_t row = s->p->first_row[s->nodes[s->order[step]]];
        if (row < first[s->cluster[step]]) first[s->cluster[step]] = row;
    }
    PDB_RESERVE(&s->p->memory, out->items, out->items.n + s->n);
    for (int32_t step = 0; step < s->n; step++) out->items.at[out->items.n + s->order[step]] = first[s->cluster[step]];
    out->items.n += s->n;
    PDB_PUSH(&s->p->memory, out->length, s->n);
    PDB_PUSH(&s->p->memory, out->log_weight, log_weight);
    s->found++;
}

/* Returns 0 if it has had to give up. */
static int descend(search *s, int32_t step, int32_t clusters, double log_weight) {
    if (step == s->n) return keep(s, log_weight), s->found <= s->out->most;
    int is_listing = s->out->most > 1;
    double *gain = s->gain.at + step * s->n, *row = s->weight.at + s->order[step] * s->n;
    int32_t rows = s->p->rows[s->nodes[s->order[step]]];
    for (int32_t c = 0; c < clusters; c++) gain[c] = pdb_growth(s->out, s->rows[c], rows);
    gain[clusters] = s->rows[clusters] = 0;
    for (int32_t i = 0; i < step; i++) gain[s->cluster[i]] += row[s->order[i]] - (is_listing ? 0 : TIE);
    for (;;) {
        int32_t best = clusters;
        for (int32_t c = 0; c < clusters; c++) best = gain[c] > gain[best] ? c : best;
        double most = log_weight + gain[best] + s->bound[step + 1];
        if (most <= s->best - is_listing * PDB_NEGLIGIBLE) break;
        if ((s->work += step + clusters + 16) > MOST_WORK || pdb_spend(s->p->watch, 1 + step / 16)) return 0;
        s->cluster[step] = best, s->rows[best] += rows;
        if (!descend(s, step + 1, clusters + (best == clusters), log_weight + gain[best])) return 0;
        gain[best] = -INFINITY, s->rows[best] -= rows;
    }
    for (int32_t c = 0; is_listing && c <= clusters; c++)
        s->left_out += exp(log_weight + gain[c] + s->bound[step + 1] - s->best);
    return 1;
}

static void list_groupings(pdb_clustering_state *p, pdb_listing *out) {
    search s = {.p = p, .out = out, .place = PDB_NEW(&p->memory, int32_t, p->n)};
    double waste = 0;
    for (int32_t c = 0; c < out->components && waste < MOST_WASTE && !p->watch->stopped; c++) {
        int64_t rows = out->items.n, groupings = out->log_weight.n;
        s.nodes = out->node + out->start[c], s.n = out->start[c + 1] - out->start[c];
        if (s.n > (p->asks[PDB_ABOUT_PAIR] ? MOST_ASKED : MOST_NODES)) continue;
        s.found = 0, s.best = -INFINITY, s.left_out = s.work = 0;
        weigh_pairs(&s);
        choose_order(&s);
        if (descend(&s, 0, 0, 0)) out->count[c] = s.found, out->left_out[c] = s.left_out;
        else out->items.n = rows, out->length.n = out->log_weight.n = groupings, waste += s.work;
    }
}

int pdb_list_groupings(pdb_clustering_state *p, pdb_listing *listing) {
    PDB_GUARD(&p->memory);
    list_groupings(p, listing);
    return p->watch->stopped;
}
