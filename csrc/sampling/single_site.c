#include "sampling/single_site.h"

#define AHEAD 32 /* proposals drawn at once; chosen so that their fetches from memory overlap */

static void add_tallies(pdb_state *s, int32_t variable, double *row) {
    const pdb_graph *g = s->graph;
    pdb_score change = {0, 0};
    int32_t size = g->size[variable];
    for (int32_t step = 1; step <= size; step++) {
        int32_t value = (s->x[variable] + step) % size;
        if (step < size && row[value] == -INFINITY) continue;
        pdb_counters_set(&s->tallies, variable, value);
        pdb_score next = pdb_counters_score(&s->tallies);
        change.soft += next.soft;
        change.broken += next.broken;
        if (step < size) row[value] += change.soft * g->tally_scale + pdb_penalty(g, change.broken);
    }
}

PDB_INLINE int32_t draw_from_pairs(pdb_state *s, int32_t v, int32_t size, int32_t width, pdb_random *random) {
    _Alignas(32) double row[16];
    pdb_linear_field(s, v, NULL, row, width);
    return pdb_draw_padded(row, size, width, s->x[v], random, pdb_mass_of(s, v));
}

PDB_INLINE void gibbs(pdb_state *s, const int32_t *variables, int32_t first, int32_t n) {
    const pdb_graph *g = s->graph;
    pdb_random random = *s->random;
    for (int32_t i = 0; i < n; i++) {
        int32_t v = variables ? variables[i] : first + i, size = g->size[v], value = -1;
        if (size > 4 && i + 16 < n) pdb_fetch_unary(g, variables ? variables[i + 16] : v + 16);
        /* Constant widths keep the row in registers. */
        if (g->only_pairs[v]) {
            if (size == 2) value = draw_from_pairs(s, v, 2, 4, &random);
            else if (size <= 4) value = draw_from_pairs(s, v, size, 4, &random);
            else if (size <= 8) value = draw_from_pairs(s, v, size, 8, &random);
            else if (size <= 12) value = draw_from_pairs(s, v, size, 12, &random);
            else if (size <= 16) value = draw_from_pairs(s, v, size, 16, &random);
        }
        if (value < 0) {
            int tallied = pdb_is_tallied(g, v);
            pdb_field(s, v, NULL, s->row);
            if (tallied) add_tallies(s, v, s->row);
            pdb_exponentiate_padded(s->row, pdb_padded(size));
            value = pdb_draw_padded(s->row, size, pdb_padded(size), s->x[v], &random, pdb_mass_of(s, v));
            if (pdb_spend(s->watch, size / 4)) break;
            if (value >= 0) pdb_set(s, v, value);
            if (tallied) pdb_tally_change(s);
        } else {
            pdb_set(s, v, value);
        }
    }
    *s->random = random;
    pdb_spend(s->watch, n > 0 && !variables ? n + (g->link_start[first + n] - g->link_start[first]) / 4 : n);
}

PDB_DISPATCH(pdb_gibbs, gibbs, s->graph->avx2, (pdb_state * s, const int32_t *variables, int32_t first, int32_t n),
             (s, variables, first, n))

static void load_batch(const pdb_graph *g, pdb_batch *batch, pdb_random *random) {
    int32_t chosen[PDB_BATCH_COMPONENTS];
    batch->variables = 0;
    batch->proposals_left = PDB_BATCH_PROPOSALS;
    for (int32_t i = 0; i < PDB_BATCH_COMPONENTS; i++) {
        int repeated = i < g->components;
        while (repeated) {
            chosen[i] = pdb_below(random, g->components);
            repeated = 0;
            for (int32_t j = 0; j < i; j++) repeated |= chosen[j] == chosen[i];
        }
        if (i < g->components) {
            batch->start[i] = g->component_start[chosen[i]] - batch->variables;
            batch->variables += g->component_start[chosen[i] + 1] - g->component_start[chosen[i]];
        }
        batch->end[i] = batch->variables;
    }
}

/* What a group gains when one member changes its value. */
PDB_INLINE double group_gain(pdb_state *s, const pdb_link *link, int32_t v, int32_t value) {
    const pdb_graph *g = s->graph;
    const pdb_table *table = &g->table[g->group_table[link->factor]];
    if (!table->symmetric || table->hard) {
        memset(s->row, 0, (size_t)pdb_padded(g->size[v]) * sizeof *s->row);
        pdb_add_group(s, link, v, s->row);
        return s->row[value] - s->row[s->x[v]];
    }
    const int32_t *counts = s->counts + g->count_start[link->factor],
                  *label = g->label + g->member_labels[link->offset];
    int32_t own = label[s->x[v]], width = pdb_padded(table->rows);
    const double *now = g->padded_log + table->padded + own * width;
    const double *then = g->padded_log + table->padded + label[value] * width;
    double gain = now[own] - then[own];
    for (int32_t l = 0; l < table->rows; l++) gain += counts[l] * (then[l] - now[l]);
    return gain;
}

PDB_INLINE void propose(pdb_state *s, int32_t v, int32_t value, pdb_random *random) {
    const pdb_graph *g = s->graph;
    const double *row = g->padded_log + g->unary[v];
    int32_t old = s->x[v], width = pdb_padded(g->size[v]);
    /* Proposing the same value changes nothing; rejecting it saves a branch that is hard to guess. */
    static const double unless_same[2] = {0, -1e100};
    double gain = row[value] - row[old] + unless_same[value == old];
    for (int32_t k = g->link_start[v]; k < g->link_start[v + 1]; k++) {
        const pdb_link *link = &g->link[k];
        if (link->other >= 0) {
            row = g->padded_log + link->offset + s->x[link->other] * width;
            gain += row[value] - row[old];
        } else if (link->other == PDB_GROUP_LINK) {
            gain += group_gain(s, link, v, value);
        } else {
            row = g->log + pdb_entry_of(g, link->factor, s->x);
            gain += row[(value - old) * link->offset] - row[0];
        }
    }
    if (!pdb_is_tallied(g, v) && !pdb_is_counted(&g->counts, v)) {
        if (pdb_accept(random, gain)) pdb_set(s, v, value);
    } else if (gain > -INFINITY && value != old) {
        gain -= pdb_count_energy(s);
        pdb_set(s, v, value);
        if (!pdb_accept(random, gain + pdb_count_energy(s) + pdb_tally_change(s))) pdb_set(s, v, old);
        pdb_tally_change(s);
    }
}

/* Proposals are drawn ahead, so that their rows can be on their way from memory while earlier ones are scored. */
PDB_INLINE void metropolis(pdb_state *s, pdb_batch *batch, int32_t proposals) {
    const pdb_graph *g = s->graph;
    pdb_random random = *s->random;
    int32_t variable[AHEAD], value[AHEAD], work = 1 + g->link_start[g->variables] / g->variables / 4;
    while (proposals > 0 && !s->watch->stopped) {
        if (!batch->proposals_left) load_batch(g, batch, &random);
        int32_t n = proposals < AHEAD ? proposals : AHEAD;
        if (n > batch->proposals_left) n = batch->proposals_left;
        for (int32_t i = 0; i < n; i++) {
            uint64_t bits = pdb_bits(&random);
            int32_t index = (int32_t)(((bits >> 32) * (uint64_t)batch->variables) >> 32), component = 0;
            for (int32_t k = 0; k < PDB_BATCH_COMPONENTS - 1; k++) component += index >= batch->end[k];
            int32_t v = variable[i] = g->component_variable[batch->start[component] + index];
            value[i] = (int32_t)(((bits & UINT32_MAX) * (uint64_t)g->size[v]) >> 32);
            PDB_PREFETCH(g->padded_log + g->unary[v] + value[i]);
            PDB_PREFETCH(g->padded_log + g->unary[v] + s->x[v]);
            PDB_PREFETCH(g->link + g->link_start[v]);
        }
        for (int32_t i = 0; i < n; i++) propose(s, variable[i], value[i], &random);
        batch->proposals_left -= n;
        proposals -= n;
        pdb_spend(s->watch, (int64_t)n * work);
    }
    *s->random = random;
}

PDB_DISPATCH(pdb_metropolis, metropolis, s->graph->avx2, (pdb_state * s, pdb_batch *batch, int32_t proposals),
             (s, batch, proposals))
