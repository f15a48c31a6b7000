/* Sums out paths of pairs. What is left of one is a table over the two variables at its ends. */
#ifndef PDB_PATHS_H
#define PDB_PATHS_H

#include "graph/graph.h"

typedef struct {
    pdb_ints ends;       /* two for each path; the second is -1 if it has only one, or comes back to the first */
    pdb_doubles weights; /* each path's log weights, the second end varying fastest */
} pdb_paths;

/* A variable that `is_inner` has only pairs, two at most. No pair may be so steep that its weights underflow. */
int pdb_sum_paths(const pdb_graph *graph, const uint8_t *is_inner, pdb_memory *memory, pdb_paths *paths);

#endif
