/* Exact inference, one connected component at a time. */
#ifndef PDB_EXACT_H
#define PDB_EXACT_H

#include "exact/ancestral.h"
#include "exact/elimination.h"
#include "exact/ordering.h"
#include "exact/tree_sums.h"

typedef struct {
    const pdb_graph *graph;
    pdb_watch *watch;
    double allowance; /* the entries that all diagrams together may cost */
    int32_t watched;  /* see pdb_diagrams */

    pdb_memory memory;
    pdb_random random;
    pdb_state state; /* state.x receives the best world; state.mass the variables' marginals */
    pdb_orderer orderer;
    pdb_buckets buckets;
    pdb_eliminator eliminator;
    pdb_messages messages;
    pdb_elimination *block; /* one for each component; empty if it is too wide, and for a tree until needed */
    uint8_t *is_tree;       /* one for each component */
    pdb_branch *branch;     /* the trees, laid out as the graph's `component_variable` is */
    pdb_tree_sums tree_sums;
    pdb_diagram *diagram; /* one for each component; without levels unless it is solved that way */
    pdb_diagrams diagrams;
    uint8_t *inside;
    pdb_ints order, values;
    pdb_ancestry ancestry; /* of the components that were asked PDB_ANCESTRY */
} pdb_exact;

/* Writes how many table entries eliminating each component takes: infinity if it has a group or a tally, or if there is
   neither an order within `budget` entries nor a diagram. `effort` is how many more orders to try where one is costly.
 */
int pdb_exact_plan(pdb_exact *exact, double budget, int32_t effort, double *entries);

enum pdb_question { PDB_TOTAL, PDB_MARGINALS, PDB_BEST, PDB_ANCESTRY, PDB_SUPPORT };

/* Writes the log total (or best) weight of each chosen component. See pdb_add_marginals for `expected`. Only diagrams
 * answer PDB_SUPPORT, and the others give NaN. */
int pdb_exact_solve(pdb_exact *exact, enum pdb_question question, const int32_t *components, int32_t n,
                    double *log_totals, double *expected, const int32_t *expected_start);

#endif
