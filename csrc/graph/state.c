#include "graph/state.h"

static void count_member(pdb_state *s, int32_t group, int32_t member, int32_t value, int32_t change) {
    const pdb_graph *g = s->graph;
    const pdb_table *table = &g->table[g->group_table[group]];
    int32_t label = g->label[g->member_labels[member] + value];
    int32_t members = g->member_start[group + 1] - g->member_start[group];
    s->counts[g->count_start[group] + label] += change;
    if (table->symmetric) return;
    for (int64_t node = member - g->member_start[group] + 1; node <= members; node += node & -node)
        s->trees[g->tree_start[group] + (node - 1) * table->rows + label] += change;
}

void pdb_count_before(const pdb_state *s, const pdb_link *link, int32_t *before) {
    const pdb_graph *g = s->graph;
    const int32_t *tree = s->trees + g->tree_start[link->factor];
    int32_t labels = g->table[g->group_table[link->factor]].rows;
    memset(before, 0, (size_t)labels * sizeof *before);
    for (int64_t node = link->offset - g->member_start[link->factor]; node > 0; node &= node - 1)
        for (int32_t l = 0; l < labels; l++) before[l] += tree[(node - 1) * labels + l];
}

static void start_counts(pdb_state *s, pdb_memory *memory) {
    const pdb_counts *c = &s->graph->counts;
    s->total = PDB_NEW(memory, int32_t, c->n);
    s->broken = PDB_NEW(memory, int64_t, s->graph->width);
    for (int32_t count = 0; count < c->n; count++) {
        int32_t total = c->base[count];
        for (int32_t term = c->term_start[count]; term < c->term_start[count + 1]; term++)
            total += pdb_holds(c, term, s->x, -1) * c->amount[term];
        s->total[count] = total;
        s->counted.broken += s->graph->log[c->offset[count] + c->base[count]] == -INFINITY;
        pdb_step(s->graph, count, c->base[count], total, &s->counted);
    }
    s->counted.soft = 0;
}

static void recount(pdb_state *s, int32_t variable, int32_t value, int32_t sign) {
    PDB_EACH_USE(use, &s->graph->counts, variable, value) {
        if (!pdb_holds(&s->graph->counts, use->term, s->x, variable)) continue;
        int32_t *total = &s->total[use->count];
        pdb_step(s->graph, use->count, *total, *total + sign * use->amount, &s->counted);
        *total += sign * use->amount;
    }
}

void pdb_add_counts(pdb_state *s, int32_t variable, double *out) {
    const pdb_graph *g = s->graph;
    const pdb_counts *c = &g->counts;
    int32_t own = s->x[variable], size = g->size[variable];
    pdb_score kept = s->counted;
    recount(s, variable, own, -1);
    for (int32_t value = 0; value < size; value++) {
        pdb_score gain = {0, 0};
        int32_t more = 0;
        PDB_EACH_USE(use, c, variable, value) {
            more += pdb_holds(c, use->term, s->x, variable) * use->amount;
            if (!more || (use + 1 < use_end && use[1].count == use->count)) continue;
            pdb_step(g, use->count, s->total[use->count], s->total[use->count] + more, &gain);
            more = 0;
        }
        out[value] += gain.soft;
        s->broken[value] = gain.broken;
    }
    recount(s, variable, own, 1);
    s->counted = kept;
    for (int32_t value = 0; value < size; value++) out[value] += pdb_penalty(g, s->broken[value] - s->broken[own]);
    s->watch->credit -= PDB_USES(c, variable + 1, 0) - PDB_USES(c, variable, 0);
}

void pdb_state_start(pdb_state *s, pdb_memory *memory, const int32_t *x) {
    const pdb_graph *g = s->graph;
    s->x = PDB_NEW(memory, int32_t, g->variables);
    s->counts = PDB_NEW(memory, int32_t, g->count_start[g->groups]);
    s->trees = PDB_NEW(memory, int32_t, g->tree_start[g->groups]);
    s->has_moved = PDB_NEW(memory, uint8_t, g->variables);
    s->moved = PDB_NEW(memory, int32_t, g->variables);
    s->in_set = PDB_NEW(memory, uint8_t, g->variables);
    s->group_seen = PDB_NEW(memory, uint8_t, g->groups);
    s->row = pdb_aligned_doubles(memory, 3 * (int64_t)g->width);
    s->sums = s->row + g->width;
    s->label_row = s->sums + g->width;
    s->before = PDB_NEW(memory, int32_t, g->width);
    for (int32_t v = 0; v < g->variables; v++) s->x[v] = x[v];
    for (int32_t group = 0; group < g->groups; group++)
        for (int32_t k = g->member_start[group]; k < g->member_start[group + 1]; k++)
            count_member(s, group, k, x[g->member[k]], 1);
    start_counts(s, memory);
    if (!g->tallies || !s->tallies.ask) return;
    s->tallies.circuit = g->tallies;
    s->tallies.watch = s->watch;
    if (pdb_counters_start(&s->tallies, x)) longjmp(memory->escape, 1);
    pdb_counters_score(&s->tallies);
}

void pdb_count_in_groups(pdb_state *s, int32_t variable, int32_t value, int32_t change) {
    const pdb_graph *g = s->graph;
    /* Group links come last. */
    for (int32_t k = g->link_start[variable + 1] - 1; k >= g->link_start[variable]; k--) {
        if (g->link[k].other != PDB_GROUP_LINK) break;
        count_member(s, g->link[k].factor, g->link[k].offset, value, change);
    }
}

void pdb_regroup(pdb_state *s, int32_t variable, int32_t value) {
    pdb_count_in_groups(s, variable, s->x[variable], -1);
    pdb_count_in_groups(s, variable, value, 1);
    if (s->graph->counts.n) recount(s, variable, s->x[variable], -1), recount(s, variable, value, 1);
    if (s->graph->tallies) pdb_counters_set(&s->tallies, variable, value);
}

double pdb_tally_change(pdb_state *s) {
    if (!s->graph->tallies) return 0;
    pdb_score change = pdb_counters_score(&s->tallies);
    return change.soft * s->graph->tally_scale + (change.broken ? (double)change.broken * s->graph->tally_penalty : 0);
}

static double group_energy(pdb_state *s, int32_t group) {
    const pdb_graph *g = s->graph;
    const pdb_table *table = &g->table[g->group_table[group]];
    const double *log = g->log + g->table_start[g->group_table[group]];
    int32_t labels = table->rows;
    double energy = 0;
    if (table->symmetric) {
        const int32_t *counts = s->counts + g->count_start[group];
        for (int32_t a = 0; a < labels; a++)
            for (int32_t b = a; counts[a] && b < labels; b++) {
                double pairs = a == b ? counts[a] * (counts[a] - 1.0) / 2 : (double)counts[a] * counts[b];
                if (pairs > 0) energy += pairs * log[a * labels + b];
            }
        return energy;
    }
    memset(s->before, 0, (size_t)labels * sizeof *s->before);
    for (int32_t k = g->member_start[group]; k < g->member_start[group + 1]; k++) {
        int32_t own = g->label[g->member_labels[k] + s->x[g->member[k]]];
        for (int32_t a = 0; a < labels; a++)
            if (s->before[a]) energy += s->before[a] * log[a * labels + own];
        s->before[own]++;
    }
    s->watch->credit -= g->member_start[group + 1] - g->member_start[group];
    return energy;
}

static int was_scored(const pdb_state *s, int32_t factor) {
    for (int32_t k = s->graph->scope_start[factor]; k < s->graph->scope_start[factor + 1]; k++)
        if (s->in_set[s->graph->scope[k]]) return 1;
    return 0;
}

double pdb_local_energy(pdb_state *s, const int32_t *variables, int32_t n) {
    const pdb_graph *g = s->graph;
    double energy = 0;
    for (int32_t i = 0; i < n; i++) {
        int32_t v = variables[i], width = pdb_padded(g->size[v]);
        energy += g->padded_log[g->unary[v] + s->x[v]];
        for (int32_t k = g->link_start[v]; k < g->link_start[v + 1]; k++) {
            const pdb_link *link = &g->link[k];
            if (link->other >= 0) {
                if (!s->in_set[link->other])
                    energy += g->padded_log[link->offset + s->x[link->other] * width + s->x[v]];
            } else if (link->other == PDB_WIDE_LINK) {
                if (!was_scored(s, link->factor)) energy += g->log[pdb_entry_of(g, link->factor, s->x)];
            } else if (!s->group_seen[link->factor]) {
                s->group_seen[link->factor] = 1;
                energy += group_energy(s, link->factor);
            }
        }
        s->in_set[v] = 1;
        s->watch->credit -= g->link_start[v + 1] - g->link_start[v];
    }
    for (int32_t i = 0; i < n; i++) {
        int32_t v = variables[i];
        s->in_set[v] = 0;
        for (int32_t k = g->link_start[v + 1] - 1; k >= g->link_start[v] && g->link[k].other == PDB_GROUP_LINK; k--)
            s->group_seen[g->link[k].factor] = 0;
    }
    return energy;
}

void pdb_commit(pdb_state *s, const int32_t *variables, int32_t *values, int32_t n) {
    for (int32_t i = 0; i < n; i++) {
        int32_t old = s->x[variables[i]];
        pdb_set(s, variables[i], values[i]);
        values[i] = old;
    }
    if (!s->graph->tallies || pdb_accept(s->random, pdb_tally_change(s))) return;
    for (int32_t i = 0; i < n; i++) pdb_set(s, variables[i], values[i]);
    pdb_tally_change(s);
}
