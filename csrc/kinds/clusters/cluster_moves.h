/* Metropolis-Hastings over groupings. A node's partner is usually one of its listed pairs, so that proposals are not
   wasted, and sometimes any node, so that every grouping can be reached. */
#ifndef PDB_CLUSTER_MOVES_H
#define PDB_CLUSTER_MOVES_H

#include "kinds/clusters/clustering.h"

/* Makes this many proposals, `split_merge` of them on average splitting, merging or swapping, and the rest
   moving one node. Nodes take turns, or with `at_random` are drawn, which makes each step reversible. */
int pdb_clustering_advance(pdb_clustering_state *p, int64_t proposals, double split_merge, int at_random);

#endif
