/* Metropolis-Hastings over partitions. A node's partner is usually one of its listed pairs, so that proposals are not
   wasted, and sometimes any node, so that every partition can be reached. */
#ifndef PDB_PARTITION_MOVES_H
#define PDB_PARTITION_MOVES_H

#include "partition.h"

/* Makes this many proposals, `split_merge` of them on average splitting or merging whole clusters and the rest
   moving one node. Nodes take turns, or with `at_random` are drawn, which makes each step reversible. */
int pdb_partition_advance(pdb_partition_state *p, int64_t proposals, double split_merge, int at_random);

#endif
