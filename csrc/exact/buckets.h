/* The structure of bucket elimination (Dechter 1999) over blocks of variables, the others being given. */
#ifndef PDB_BUCKETS_H
#define PDB_BUCKETS_H

#include "graph/graph.h"

#define PDB_MAX_CLIQUE 48 /* far above what memory allows, even for binary variables */

typedef struct {
    int32_t source;  /* a factor, or ~bucket for that bucket's message */
    int32_t strides; /* offset into `strides`: one for each variable of the clique */
} pdb_input;

/* A clique's first variable is the one eliminated, and varies fastest. The rest index its message. */
typedef struct {
    int32_t clique, width; /* offset into `cliques`, and how many variables */
    int32_t input, inputs;
    int32_t field; /* offset of the variable's unary row among the block's */
    int64_t message, message_size;
} pdb_bucket;

typedef struct {
    int32_t first, n; /* buckets, in order of elimination; cliques[bucket.clique] is the variable */
    int32_t field_size;
    int64_t message_size;
} pdb_elimination;

typedef struct {
    PDB_LIST(pdb_bucket) bucket;
    PDB_LIST(pdb_input) input;
    pdb_ints cliques, strides;
    int32_t *position; /* scratch: variable -> place in the order + 1 */
    pdb_ints child, sibling;
} pdb_buckets;

/* Appends the buckets of one block, and marks in `inside` its links to factors that hold two of its variables. */
pdb_elimination pdb_build_buckets(pdb_buckets *buckets, pdb_memory *memory, const pdb_graph *graph,
                                  const int32_t *order, int32_t n, uint8_t *inside);

#endif
