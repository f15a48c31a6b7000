/* One world of a graph, with what makes scoring it local: label counts for groups, totals for counts, and counters for
 * tallies. */
#ifndef PDB_STATE_H
#define PDB_STATE_H

#include "graph/graph.h"

typedef struct {
    const pdb_graph *graph;
    pdb_watch *watch;
    pdb_random *random;
    int32_t *x;
    /* For each group, how many members have each label. Where the order of a pair matters, also a Fenwick tree of
       the same counts, so that the members before any one are counted in logarithmic time. */
    int32_t *counts, *trees;
    int32_t *total;
    pdb_score counted; /* of all the counts; only differences of its soft part mean anything */
    pdb_counters tallies;

    uint8_t *has_moved;
    int32_t *moved, moved_count;

    /* If set, each draw of variable v adds the distribution it came from at mass + mass_start[v], unless that is -1. */
    double *mass;
    const int32_t *mass_start;

    double *row, *sums, *label_row; /* scratch, each as wide as the graph's widest row */
    int32_t *before;
    int64_t *broken;
    uint8_t *in_set, *group_seen;
} pdb_state;

/* `tallies.ask` and its context are set beforehand, unless the state will never change. */
void pdb_state_start(pdb_state *state, pdb_memory *memory, const int32_t *x);

void pdb_count_in_groups(pdb_state *state, int32_t variable, int32_t value, int32_t change);
void pdb_regroup(pdb_state *state, int32_t variable, int32_t value);

/* Tallies are told of the change, but their gates wait for pdb_tally_change. */
static inline void pdb_set(pdb_state *s, int32_t variable, int32_t value) {
    if (s->x[variable] == value) return;
    if (!s->graph->only_pairs[variable]) pdb_regroup(s, variable, value);
    s->x[variable] = value;
    if (s->has_moved[variable]) return;
    s->has_moved[variable] = 1;
    s->moved[s->moved_count++] = variable;
}

static inline double *pdb_mass_of(const pdb_state *s, int32_t variable) {
    return s->mass && s->mass_start[variable] >= 0 ? s->mass + s->mass_start[variable] : NULL;
}

/* How the tallies' log weight has changed since this was last called. */
double pdb_tally_change(pdb_state *state);

/* The log weight of all unary, table and group factors that touch these variables. */
double pdb_local_energy(pdb_state *state, const int32_t *variables, int32_t n);

static inline double pdb_count_energy(const pdb_state *s) {
    return s->counted.soft + (s->counted.broken ? (double)s->counted.broken * s->graph->tally_penalty : 0);
}

/* Changes as the log weight without tallies does, when only these variables change. */
static inline double pdb_energy(pdb_state *s, const int32_t *variables, int32_t n) {
    return pdb_local_energy(s, variables, n) + pdb_count_energy(s);
}

/* The log weight of breaking so many more counts. To mend one that forbids outright earns nothing. */
static inline double pdb_penalty(const pdb_graph *g, int64_t more) {
    return more > 0 || isfinite(g->tally_penalty) ? (double)more * g->tally_penalty : 0;
}

/* Adds what the counts make of each value of a variable. */
void pdb_add_counts(pdb_state *state, int32_t variable, double *out);

/* Sets the variables to values drawn without regard to tallies, if the tallies pass the Metropolis test. */
void pdb_commit(pdb_state *state, const int32_t *variables, int32_t *values, int32_t n);

/* Counts the labels of the members that come before this one. */
void pdb_count_before(const pdb_state *state, const pdb_link *link, int32_t *before);

PDB_INLINE void pdb_add_group(pdb_state *s, const pdb_link *link, int32_t variable, double *out) {
    const pdb_graph *g = s->graph;
    const pdb_table *table = &g->table[g->group_table[link->factor]];
    const int32_t *counts = s->counts + g->count_start[link->factor],
                  *label = g->label + g->member_labels[link->offset];
    int32_t width = pdb_padded(table->rows), own = label[s->x[variable]];
    const double *as_later = g->padded_log + table->padded, *as_earlier = g->padded_log + pdb_transposed(table);
    if (table->symmetric && !table->hard && g->own_labels[link->offset] && width <= 16) {
        /* The usual case has no branch that depends on the world. */
        PDB_EACH(i, width) {
            pdb_lanes sum = PDB_IN(out, i);
            for (int32_t l = 0; l < table->rows; l++)
                sum += PDB_IN(as_later + l * width, i) * (double)(counts[l] - (l == own));
            PDB_OUT(out, i) = sum;
        }
        return;
    }
    double *row = s->label_row;
    PDB_EACH(i, width) PDB_OUT(row, i) = (pdb_lanes){0};
    if (!table->symmetric) pdb_count_before(s, link, s->before);
    for (int32_t l = 0; l < table->rows; l++) {
        int32_t before = table->symmetric ? 0 : s->before[l], after = counts[l] - before - (l == own);
        if (before) pdb_add_scaled(row, as_later + l * width, before, width);
        if (after) pdb_add_scaled(row, as_earlier + l * width, after, width);
    }
    for (int32_t value = 0; value < g->size[variable]; value++) out[value] += row[label[value]];
}

/* The log weight of each value of a variable given the others, leaving out tallies and the links marked `inside`. */
PDB_INLINE void pdb_field(pdb_state *s, int32_t variable, const uint8_t *inside, double *out) {
    const pdb_graph *g = s->graph;
    int32_t size = g->size[variable], width = pdb_padded(size);
    const double *unary = g->padded_log + g->unary[variable];
    PDB_EACH(i, width) PDB_OUT(out, i) = PDB_IN(unary, i);
    for (int32_t k = g->link_start[variable]; k < g->link_start[variable + 1]; k++) {
        const pdb_link *link = &g->link[k];
        if (link->other == PDB_GROUP_LINK) {
            pdb_add_group(s, link, variable, out);
        } else if (inside && inside[k]) {
            continue;
        } else if (link->other >= 0) {
            pdb_add(out, g->padded_log + link->offset + s->x[link->other] * width, width);
        } else {
            const double *entry = g->log + pdb_entry_of(g, link->factor, s->x) - s->x[variable] * link->offset;
            for (int32_t value = 0; value < size; value++) out[value] += entry[value * link->offset];
        }
    }
    if (pdb_is_counted(&g->counts, variable)) pdb_add_counts(s, variable, out);
}

/* Unary rows are shared by variables that are far apart, so the processor cannot guess which comes next. */
PDB_INLINE void pdb_fetch_unary(const pdb_graph *g, int32_t variable) {
    const double *row = (g->only_pairs[variable] ? g->padded_linear : g->padded_log) + g->unary[variable];
    PDB_PREFETCH(row);
    PDB_PREFETCH(row + g->size[variable] - 1);
}

/* `pdb_field` as weights of at most 1, for a variable with only pair factors. They may underflow. */
PDB_INLINE void pdb_linear_field(const pdb_state *s, int32_t variable, const uint8_t *inside, double *out,
                                 int32_t width) {
    const pdb_graph *g = s->graph;
    const double *unary = g->padded_linear + g->unary[variable];
    PDB_EACH(i, width) PDB_OUT(out, i) = PDB_IN(unary, i);
    for (int32_t k = g->link_start[variable]; k < g->link_start[variable + 1]; k++) {
        const pdb_link *link = &g->link[k];
        if (inside && inside[k]) continue;
        pdb_product(out, out, g->padded_linear + link->offset + s->x[link->other] * width, width);
    }
}

#endif
