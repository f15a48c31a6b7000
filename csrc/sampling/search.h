/* Finds a world that no table or count forbids: backtracking with arc consistency, restarts, and the conflict-weighted
   choice of variable of Boussemart and others (2004). Groups, tallies and clashes are not looked at, nor are very wide
   counts once a variable has been chosen. */
#ifndef PDB_SEARCH_H
#define PDB_SEARCH_H

#include "graph/graph.h"

enum pdb_finding { PDB_FOUND, PDB_NONE_EXISTS, PDB_GAVE_UP };

typedef struct {
    int64_t effort;       /* bounds the work on one component; below 0, zeros are only propagated */
    const uint8_t *leave; /* if given, these variables are chosen first, and leave their values if they can */
    uint8_t *ruled_out;   /* a flag for each value of each variable; gains those proved to be in no possible world */
} pdb_search_terms;

/* Changes `x` into a possible world, keeping each value that it can. A component that it gives up on is left as is. */
int pdb_search(const pdb_graph *graph, pdb_memory *memory, pdb_watch *watch, pdb_random random,
               const pdb_search_terms *terms, int32_t *x, enum pdb_finding *finding);

#endif
