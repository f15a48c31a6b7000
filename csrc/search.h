/* Finds a world that no table forbids: backtracking with arc consistency, restarts, and the conflict-weighted choice
   of variable of Boussemart and others (2004). Groups and tallies are not looked at. */
#ifndef PDB_SEARCH_H
#define PDB_SEARCH_H

#include "graph.h"

enum pdb_finding { PDB_FOUND, PDB_NONE_EXISTS, PDB_GAVE_UP };

/* Changes `x` into a possible world, keeping each value that it can. `effort` bounds the work on one component. */
int pdb_search(const pdb_graph *graph, pdb_memory *memory, pdb_watch *watch, pdb_random random, int64_t effort,
               int32_t *x, enum pdb_finding *finding);

#endif
