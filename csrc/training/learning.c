#include "training/learning.h"

static void count_group(pdb_state *s, int32_t group, double *counts) {
    const pdb_graph *g = s->graph;
    int32_t labels = g->table[g->group_table[group]].rows;
    double *square = counts + g->table_start[g->group_table[group]];
    memset(s->before, 0, (size_t)labels * sizeof *s->before);
    for (int32_t k = g->member_start[group]; k < g->member_start[group + 1]; k++) {
        int32_t own = g->label[g->member_labels[k] + s->x[g->member[k]]];
        for (int32_t earlier = 0; earlier < labels; earlier++) square[earlier * labels + own] += s->before[earlier];
        s->before[own]++;
    }
}

void pdb_count_entries(pdb_state *s, double *counts) {
    const pdb_graph *g = s->graph;
    for (int32_t v = 0; v < g->variables; v++) counts[g->table_start[g->unary_table[v]] + s->x[v]]++;
    for (int32_t factor = 0; factor < g->factors; factor++) counts[pdb_entry_of(g, factor, s->x)]++;
    for (int32_t group = 0; group < g->groups; group++) count_group(s, group, counts);
}

int pdb_count_sweeps(pdb_chain *chain, int32_t sweeps, double *counts) {
    pdb_state *s = &chain->rung->state;
    for (int32_t sweep = 0; sweep < sweeps; sweep++) {
        int status = pdb_chain_advance(chain, s->graph->variables);
        if (status) return status;
        pdb_count_entries(s, counts);
    }
    return PDB_OK;
}

static inline void note_move(pdb_ranker *r, int32_t left, int32_t entered, double times) {
    if (left == entered || times == 0) return;
    PDB_PUSH(&r->memory, r->entries, left);
    PDB_PUSH(&r->memory, r->amounts, -times);
    PDB_PUSH(&r->memory, r->entries, entered);
    PDB_PUSH(&r->memory, r->amounts, times);
}

static void note_group(pdb_ranker *r, const pdb_link *link, int32_t old, int32_t value) {
    pdb_state *s = r->state;
    const pdb_graph *g = s->graph;
    const int32_t *counts = s->counts + g->count_start[link->factor],
                  *label = g->label + g->member_labels[link->offset];
    int32_t table = g->group_table[link->factor], labels = g->table[table].rows, first = g->table_start[table];
    int32_t from = label[old], to = label[value];
    pdb_count_before(s, link, s->before);
    for (int32_t l = 0; l < labels; l++) {
        note_move(r, first + l * labels + from, first + l * labels + to, s->before[l]);
        note_move(r, first + from * labels + l, first + to * labels + l, counts[l] - s->before[l] - (l == from));
    }
}

static void note_proposal(pdb_ranker *r, int32_t v, int32_t value) {
    pdb_state *s = r->state;
    const pdb_graph *g = s->graph;
    int32_t old = s->x[v], unary = g->table_start[g->unary_table[v]];
    r->entries.n = r->amounts.n = 0;
    note_move(r, unary + old, unary + value, 1);
    for (int32_t k = g->link_start[v]; k < g->link_start[v + 1]; k++) {
        const pdb_link *link = &g->link[k];
        if (link->other == PDB_GROUP_LINK) {
            note_group(r, link, old, value);
            continue;
        }
        int32_t left = pdb_entry_of(g, link->factor, s->x);
        s->x[v] = value;
        note_move(r, left, pdb_entry_of(g, link->factor, s->x), 1);
        s->x[v] = old;
    }
}

#define EACH_TERM(r, i, k)                     \
    for (int64_t i = 0; i < r->entries.n; i++) \
        for (int32_t k = r->term_start[r->entries.at[i]]; k < r->term_start[r->entries.at[i] + 1]; k++)

static double gain_of(const pdb_ranker *r) {
    double gain = 0;
    for (int64_t i = 0; i < r->entries.n; i++) gain += r->amounts.at[i] * r->fixed[r->entries.at[i]];
    EACH_TERM(r, i, k) gain += r->amounts.at[i] * r->multiplier[k] * r->weight[r->parameter[k]];
    return gain;
}

/* The least change of the weights that adds `wanted` to the proposal's gain. Returns what it did add. */
static double correct(pdb_ranker *r, double wanted) {
    double length = 0;
    EACH_TERM(r, i, k) r->change[r->parameter[k]] += r->amounts.at[i] * r->multiplier[k];
    EACH_TERM(r, i, k) length += r->amounts.at[i] * r->multiplier[k] * r->change[r->parameter[k]];
    /* Features that cancel leave only rounding. */
    double gross = 0;
    EACH_TERM(r, i, k) gross += r->multiplier[k] * r->multiplier[k];
    double rate = length > 1e-20 * gross ? wanted / length : 0;
    EACH_TERM(r, i, k) {
        int32_t p = r->parameter[k];
        r->weight[p] += rate * r->change[p];
        r->lag[p] += rate * r->change[p] * (double)r->steps;
        r->change[p] = 0;
    }
    return rate * length;
}

static void rank_one(pdb_ranker *r) {
    pdb_state *s = r->state;
    int32_t v = r->movable[pdb_below(s->random, r->movables)], size = s->graph->size[v], old = s->x[v];
    int32_t value = (old + 1 + pdb_below(s->random, size - 1)) % size;
    note_proposal(r, v, value);
    double gain = gain_of(r);
    if (!(gain > -INFINITY)) return;
    int tallied = pdb_is_tallied(s->graph, v), better = (value == r->truth[v]) - (old == r->truth[v]);
    if (tallied) {
        pdb_set(s, v, value);
        gain += pdb_tally_change(s);
    }
    if (better && gain > -INFINITY && better * gain < r->margin) gain += correct(r, better * r->margin - gain);
    pdb_set(s, v, pdb_accept(s->random, gain) ? value : old);
    if (tallied) pdb_tally_change(s);
}

static void rank(pdb_ranker *r, int64_t steps) {
    for (int64_t step = 0; step < steps && !pdb_spend(r->state->watch, 1 + r->entries.n); step++, r->steps++)
        rank_one(r);
}

int pdb_rank(pdb_ranker *r, int64_t steps) {
    PDB_GUARD(&r->memory);
    rank(r, steps);
    return r->state->watch->stopped;
}
