/* The total weight and the marginals of a component that is a tree of pairs: sum-product (Pearl 1988) on padded rows.
 */
#ifndef PDB_TREE_SUMS_H
#define PDB_TREE_SUMS_H

#include "graph/state.h"

/* A tree's branches come root first, each after its parent. */
typedef struct {
    int32_t variable;
    int32_t parent; /* index within the tree */
    int32_t factor; /* the pair that joins it to its parent */
} pdb_branch;

/* Lays out a component in `branches`. Returns the entries that eliminating it takes, or infinity if it is no such tree.
 */
double pdb_find_tree(const pdb_graph *graph, const int32_t *variables, int32_t n, pdb_branch *branches);

typedef struct {
    pdb_state *state;
    pdb_memory *memory;
    pdb_doubles rows; /* for each branch, its belief, then its message to its parent */
    PDB_LIST(int64_t) row_start;
    pdb_doubles pairs;
} pdb_tree_sums;

/* Writes the log total weight, or NaN if underflow could have cost accuracy. */
void pdb_sum_tree(pdb_tree_sums *sums, const pdb_branch *branches, int32_t n, double *log_total);

/* Follows pdb_sum_tree, and does what pdb_add_marginals does. */
void pdb_add_tree_marginals(pdb_tree_sums *sums, const pdb_branch *branches, int32_t n, double *expected,
                            const int32_t *expected_start);

#endif
