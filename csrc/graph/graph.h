/* A grounded factor graph, read-only while chains run. The given arrays are described in pdbsqlite/_graph/graph.py. */
#ifndef PDB_GRAPH_H
#define PDB_GRAPH_H

#include "graph/circuit.h"
#include "base/vector.h"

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
    const pdb_circuit *tallies;        /* or NULL */
    double tally_scale, tally_penalty; /* tempering: what gate weights are multiplied by, and a broken gate's weight */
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

/* Where in `log` a factor's entry for world `x` lies. */
static inline int32_t pdb_entry_of(const pdb_graph *g, int32_t factor, const int32_t *x) {
    int32_t index = 0;
    for (int32_t k = g->scope_start[factor]; k < g->scope_start[factor + 1]; k++)
        index = index * g->size[g->scope[k]] + x[g->scope[k]];
    return g->table_start[g->factor_table[factor]] + index;
}

#endif
