/* A component as a weighted decision diagram, made by the frontier method (Kawahara, Inoue, Iwashita and Minato 2017).

   Variables are set one after another, and partial worlds that the rest cannot tell apart share a node: they agree on
   the totals of the open counts, and on the values that open factors read. Forbidden ones are dropped at once. So it is
   the dynamic programme for a fixed count or sum, and for a small matching, where elimination would need every variable
   in one table. */
#ifndef PDB_DIAGRAM_H
#define PDB_DIAGRAM_H

#include "graph/state.h"

#define PDB_ENTRIES_AN_EDGE 12 /* what elimination manages in the time that it takes to make and use one */

typedef struct {
    int32_t to, value;
    double weight;
} pdb_edge;

typedef struct {
    int32_t variable, first_node;
    int32_t watched, first_entry; /* a factor that ends here, or -1; and where its entry for each edge is noted */
} pdb_level;

/* One more level follows the last, for the node that ends every world. */
typedef struct {
    int32_t first, n; /* levels */
    int is_empty;     /* no world is possible */
} pdb_diagram;

/* The diagrams of one graph. */
typedef struct {
    const pdb_graph *graph;
    pdb_memory *memory;
    pdb_watch *watch;
    int32_t watched; /* the last so many factors, at most one to a component, can be asked for their marginals */
    PDB_LIST(pdb_level) level;
    PDB_LIST(pdb_edge) edge;
    pdb_ints edge_start, entry;
    pdb_doubles below, reach; /* for each node: the log weight of all the ways on from it, and scratch */
    struct pdb_frontier *frontier;
} pdb_diagrams;

/* Spends from the allowance, which is counted in edges, and returns whether that was enough. */
int pdb_build_diagram(pdb_diagrams *diagrams, const int32_t *variables, int32_t n, double *allowance,
                      pdb_diagram *built);

/* Returns the log of the total weight, or of the largest. The functions below must follow it. */
double pdb_sum_diagram(pdb_diagrams *diagrams, const pdb_diagram *diagram, int maximise);

/* Does what pdb_add_marginals does, for the watched factors. */
void pdb_add_diagram_marginals(pdb_diagrams *diagrams, const pdb_diagram *diagram, pdb_state *state, double *expected,
                               const int32_t *expected_start);

/* Adds to the state's `mass` for exactly the values that some world has. */
void pdb_add_diagram_support(const pdb_diagrams *diagrams, const pdb_diagram *diagram, pdb_state *state);

void pdb_best_path(const pdb_diagrams *diagrams, const pdb_diagram *diagram, int32_t *x);

/* The edge that a uniform number picks. `mass`, if given, is credited with the whole distribution. */
const pdb_edge *pdb_draw_edge(const pdb_diagrams *diagrams, int32_t node, double point, double *mass);

#endif
