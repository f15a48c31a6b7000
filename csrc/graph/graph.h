/* A grounded factor graph, read-only while chains run. The given arrays are described in pdbsqlite/_graph/graph.py. */
#ifndef PDB_GRAPH_H
#define PDB_GRAPH_H

#include "base/vector.h"
#include "graph/circuit.h"
#include "graph/counts.h"

enum { PDB_WIDE_LINK = -1, PDB_GROUP_LINK = -2 };

/* One factor as seen from one of its variables. */
typedef struct {
    int32_t other;  /* a pair's other variable, or one of the kinds above */
    int32_t offset; /* pair: its padded rows, one for each value of `other`; wide: this variable's stride;
                       group: this variable's index in `member` */
    int32_t factor; /* or group */
} pdb_link;

typedef struct {
    int32_t rows, columns; /* 0 rows: only used unpadded; 0 columns: unary */
    int32_t padded;        /* offset of the padded rows; the transposed ones follow */
    uint8_t hard, symmetric;
    double peak, range; /* of the finite entries */
    float coupling;     /* how far a pair's table is from a sum of two unary ones */
    float attraction;   /* the least that a pair gains by agreeing or, with two values, by either relation */
} pdb_table;

typedef struct {
    int32_t variables, factors, groups, tables, components;
    const int32_t *size, *unary_table;
    const int32_t *scope_start, *scope, *factor_table;
    const int32_t *member_start, *member, *member_labels, *label, *group_table;
    const int32_t *table_start;
    const int32_t *component_start, *component_variable;
    pdb_counts counts;
    const pdb_circuit *tallies; /* or NULL */
    double tally_scale,
        tally_penalty; /* tempering: what gate weights are multiplied by, and the weight of a broken gate or a clash */
    int avx2;

    pdb_memory memory;
    pdb_table *table;
    int32_t *unary, *link_start;
    pdb_link *link;
    uint8_t *only_pairs;
    uint8_t *own_labels;                /* member -> whether its values are its group's labels */
    int64_t *count_start, *tree_start;  /* where each group's counts lie in a state */
    int32_t width;                      /* of the widest padded row */
    double *log, *linear;               /* tables as given, and exp(log - peak) */
    double *padded_log, *padded_linear; /* unary rows are padded with impossible values, pairs' with zeros */
} pdb_graph;

int pdb_graph_prepare(pdb_graph *graph, const double *weights);
void pdb_graph_set_weights(pdb_graph *graph, const double *weights);

static inline int32_t pdb_transposed(const pdb_table *table) {
    return table->padded + table->rows * pdb_padded(table->columns);
}

static inline int pdb_is_tallied(const pdb_graph *g, int32_t variable) {
    return g->tallies && g->tallies->reader_start[variable] < g->tallies->reader_start[variable + 1];
}

/* Group links come last. */
static inline int pdb_is_grouped(const pdb_graph *g, int32_t variable) {
    int32_t end = g->link_start[variable + 1];
    return end > g->link_start[variable] && g->link[end - 1].other == PDB_GROUP_LINK;
}

static inline int pdb_is_hard(const pdb_graph *g, const pdb_link *link) {
    return link->other != PDB_GROUP_LINK && g->table[g->factor_table[link->factor]].hard;
}

/* Adds what a count gains when its total goes from one number to another. */
static inline void pdb_step(const pdb_graph *g, int32_t count, int32_t from, int32_t to, pdb_score *score) {
    double before = g->log[g->counts.offset[count] + from], after = g->log[g->counts.offset[count] + to];
    score->soft += (after > -INFINITY ? after : 0) - (before > -INFINITY ? before : 0);
    score->broken +=
        (after == -INFINITY) - (before == -INFINITY) + g->counts.clash[count] * (pdb_pairs(to) - pdb_pairs(from));
}

static inline int32_t pdb_highest_total(const pdb_graph *g, int32_t count) {
    return g->table_start[g->counts.table[count] + 1] - 1 - g->counts.offset[count];
}

/* The log weight that a count has at all the totals from `low` to `high`, or NaN if they differ. */
static inline double pdb_weight_throughout(const pdb_graph *g, int32_t count, int64_t low, int64_t high) {
    int32_t offset = g->counts.offset[count], last = pdb_highest_total(g, count);
    low = low < 0 ? 0 : low > last ? last : low;
    return g->counts.run_end[offset + low] - offset >= (high > last ? last : high) ? g->log[offset + low] : NAN;
}

/* Where in `log` a factor's entry for world `x` lies. */
static inline int32_t pdb_entry_of(const pdb_graph *g, int32_t factor, const int32_t *x) {
    int32_t index = 0;
    for (int32_t k = g->scope_start[factor]; k < g->scope_start[factor + 1]; k++)
        index = index * g->size[g->scope[k]] + x[g->scope[k]];
    return g->table_start[g->factor_table[factor]] + index;
}

#endif
