#include "single_site.h"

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
        if (step < size)
            row[value] += change.soft * g->tally_scale + (change.broken > 0 || isfinite(g->tally_penalty)
                                                              ? (double)change.broken * g->tally_penalty
                                                              : 0);
    }
}

PDB_INLINE int32_t draw_from_pairs(pdb_state *s, int32_t v, int32_t size, int32_t width, pdb_random *random) {
    double row[16], sums[16];
    pdb_linear_field(s, v, NULL, row, width);
    return pdb_draw(row, size, sums, random, pdb_mass_of(s, v));
}

PDB_INLINE void gibbs(pdb_state *s, const int32_t *variables, int32_t first, int32_t n) {
    const pdb_graph *g = s->graph;
    pdb_random random = *s->random;
    for (int32_t i = 0; i < n; i++) {
        int32_t v = variables ? variables[i] : first + i, size = g->size[v], value = -1;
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
            pdb_exponentiate(s->row, size);
            value = pdb_draw(s->row, size, s->sums, &random, pdb_mass_of(s, v));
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

PDB_DISPATCH(pdb_gibbs, gibbs, s->graph->avx2, (pdb_state *s, const int32_t *variables, int32_t first, int32_t n),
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

PDB_INLINE void metropolis(pdb_state *s, pdb_batch *batch, int32_t proposals) {
    const pdb_graph *g = s->graph;
    pdb_random random = *s->random;
    for (int32_t i = 0; i < proposals; i++) {
        if (!batch->proposals_left) load_batch(g, batch, &random);
        batch->proposals_left--;
        uint64_t bits = pdb_bits(&random);
        int32_t index = (int32_t)(((bits >> 32) * (uint64_t)batch->variables) >> 32), component = 0;
        for (int32_t k = 0; k < PDB_BATCH_COMPONENTS - 1; k++) component += index >= batch->end[k];
        int32_t v = g->component_variable[batch->start[component] + index], old = s->x[v];
        int32_t value = (int32_t)(((bits & UINT32_MAX) * (uint64_t)g->size[v]) >> 32);
        if (value == old) continue;
        if (g->only_pairs[v]) {
            const double *row = g->padded_log + g->unary[v];
            int32_t width = pdb_padded(g->size[v]);
            double gain = row[value] - row[old];
            for (int32_t k = g->link_start[v]; k < g->link_start[v + 1]; k++) {
                row = g->padded_log + g->link[k].offset + s->x[g->link[k].other] * width;
                gain += row[value] - row[old];
            }
            if (pdb_accept(&random, gain)) pdb_set(s, v, value);
            continue;
        }
        pdb_field(s, v, NULL, s->row);
        double gain = s->row[value] - s->row[old];
        if (gain > -INFINITY && pdb_is_tallied(g, v)) {
            pdb_set(s, v, value);
            if (!pdb_accept(&random, gain + pdb_tally_change(s))) pdb_set(s, v, old);
            pdb_tally_change(s);
        } else if (pdb_accept(&random, gain)) {
            pdb_set(s, v, value);
        }
        if (pdb_spend(s->watch, g->size[v] / 4)) break;
    }
    *s->random = random;
    pdb_spend(s->watch, (int64_t)proposals * (1 + g->link_start[g->variables] / g->variables / 4));
}

PDB_DISPATCH(pdb_metropolis, metropolis, s->graph->avx2, (pdb_state *s, pdb_batch *batch, int32_t proposals),
             (s, batch, proposals))
