/* Divides a graph into blocks that can be drawn exactly, in a few different ways, and finds its joint moves. */
#ifndef PDB_PLAN_H
#define PDB_PLAN_H

#include "exact/buckets.h"
#include "exact/diagram.h"
#include "exact/ordering.h"
#include "sampling/equals.h"
#include "sampling/joint.h"
#include "sampling/tree.h"
#include "sampling/worm.h"

#define PDB_MAX_COVERS 8 /* a cover is one way to divide the variables into blocks; chosen to bound memory */

#define PDB_ATTRACTION 1.0 /* what agreeing must be worth before variables are also moved together */

enum { PDB_SINGLES = -1, PDB_TREE = -2, PDB_JOINT = -3, PDB_DIAGRAM = -4, PDB_WALKED = -5 };

typedef struct {
    int32_t first, n; /* in the cover's `variable` and `node` */
    int32_t kind;     /* one of the above, or the number of an elimination */
    int32_t whole;    /* its number among the diagrams, or the eliminations of whole components; a joint block's first
                         setting; otherwise -1 */
} pdb_plan_block;

typedef struct {
    PDB_LIST(pdb_plan_block) block;
    pdb_ints variable;
    pdb_node *node;
    uint8_t *inside; /* link -> whether its variable's block holds another variable of the factor */
} pdb_cover;

/* Rows of variables. */
typedef struct {
    pdb_ints start, variable;
} pdb_sets;

/* A block beside the covers: variables that attract each other, with what hard factors tie to them. */
typedef struct {
    pdb_elimination block;
    int32_t first, inside; /* in the plan's `strand_variable`, and in `strand_inside`, which has a flag for each link */
    double entries;
} pdb_strand;

/* Scratch for growing trees, indexed by variable. */
typedef struct {
    int32_t *root, *next, *count;
    uint64_t *groups; /* a Bloom filter of the groups and counts that a cluster has members of */
    uint8_t *joins;   /* indexed by factor */
    pdb_ints edges, ranked;
} pdb_forest;

typedef struct {
    const pdb_graph *graph;
    pdb_watch *watch;
    pdb_random random;
    double budget; /* the most entries that a clique may have; 0 for trees alone */
    int wide; /* cut wide blocks out of every component that is not drawn whole, not only those with hard factors */
    int32_t covers;
    double
        allowance; /* edges for diagrams. These hold the graph's weights, so with any the plan serves no other graph */

    pdb_memory memory;
    pdb_cover cover[PDB_MAX_COVERS];
    pdb_buckets buckets;
    PDB_LIST(pdb_elimination) elimination;
    int32_t wholes, largest_block;
    int64_t largest_tree; /* in padded entries */
    pdb_sets alike;       /* variables that pull each other towards one value */
    pdb_ints tight;       /* groups that pull their members hard */
    pdb_sets tallied;     /* of each component, the variables that tallies and counts without clashes read */
    pdb_ints
        near_tallies; /* all the variables of components with tallies, which may reject every draw of their blocks */
    pdb_ints swapped; /* the variables of counts that have a family */
    PDB_LIST(pdb_strand) strands;
    pdb_ints strand_variable;
    PDB_LIST(uint8_t) strand_inside;
    pdb_diagrams diagrams;
    PDB_LIST(pdb_diagram) diagram;
    pdb_joints joints;
    pdb_agents agents;
    pdb_equals equals;
    pdb_orderer orderer;
    pdb_forest forest;
    pdb_sets hard;
    pdb_ints left, chosen, apart;
    uint8_t *group_taken, *count_taken, *is_joined, *is_open, *inside;
} pdb_plan;

int pdb_plan_build(pdb_plan *plan);

static inline int pdb_attracts(const pdb_graph *g, const pdb_link *link) {
    return link->other >= 0 && g->table[g->factor_table[link->factor]].attraction >= PDB_ATTRACTION;
}

/* Adds variables, in their order of elimination, as one block that `copies` covers share. */
void pdb_add_elimination(pdb_plan *plan, const int32_t *order, int32_t n, pdb_cover *cover, int32_t copies,
                         int32_t whole);

/* Makes a block of each set of variables that hard factors connect, so that no zero can trap a chain. Trees take the
   rest. Does nothing, and returns 0, if a set is too wide. */
int pdb_cut_at_soft_factors(pdb_plan *plan, pdb_cover *cover, const int32_t *variables, int32_t n);

void pdb_add_strand(pdb_plan *plan, const int32_t *variables, int32_t n);

/* Covers the variables with trees, keeping the strongest pairs together. Returns how many trees it took. */
int32_t pdb_plant_forest(pdb_plan *plan, pdb_cover *cover, const int32_t *variables, int32_t n);

#endif
