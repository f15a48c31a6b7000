/* The structure of bucket elimination (Dechter 1999) over blocks of variables, the others being given. */
#ifndef PDB_BUCKETS_H
#define PDB_BUCKETS_H

#include "graph/graph.h"

#define PDB_CHUNK 256     /* entries of a clique at a time; chosen to stay in the first-level cache */
#define PDB_MAX_CLIQUE 48 /* far above what memory allows, even for binary variables */

typedef struct {
    int32_t source;    /* a factor, or ~bucket for that bucket's message */
    int32_t strides;   /* offset into `strides`: one for each variable of the clique */
    int32_t is_inside; /* whether the clique holds all of the factor's variables */
} pdb_input;

/* A clique's first variable is the one eliminated, and varies fastest. The rest index its message. */
typedef struct {
    int32_t clique, width; /* offset into `cliques`, and how many variables */
    int32_t input, inputs;
    int32_t field;   /* offset of the variable's unary row among the block's */
    int32_t offsets; /* where in `offsets` each input's follow each other, one for each entry of the clique; or -1 */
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
    pdb_ints cliques, strides, offsets;
    int64_t most_offsets; /* they are worth keeping for small cliques that are eliminated again and again */
    int32_t *position;    /* scratch: variable -> place in the order + 1 */
    pdb_ints child, sibling;
} pdb_buckets;

/* Where an input has each entry of a table over the first `width` variables of a clique. */
static inline void pdb_list_offsets(const int32_t *size, const int32_t *clique, int32_t width, const int32_t *strides,
                                    int32_t *offsets) {
    offsets[0] = 0;
    for (int32_t a = 0, filled = 1; a < width; filled *= size[clique[a++]])
        for (int32_t value = 1; value < size[clique[a]]; value++)
            for (int32_t j = 0, step = value * strides[a]; j < filled; j++)
                offsets[value * filled + j] = offsets[j] + step;
}

/* Appends the buckets of one block, and marks in `inside` its links to factors that hold two of its variables. */
pdb_elimination pdb_build_buckets(pdb_buckets *buckets, pdb_memory *memory, const pdb_graph *graph,
                                  const int32_t *order, int32_t n, uint8_t *inside);

#endif
