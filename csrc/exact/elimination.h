/* The arithmetic of bucket elimination: sums, maxima, draws and marginals over a block, given the other variables.
   It multiplies weights while no product can underflow, and otherwise adds their logarithms. */
#ifndef PDB_ELIMINATION_H
#define PDB_ELIMINATION_H

#include "exact/buckets.h"
#include "graph/state.h"

enum pdb_semiring { PDB_LINEAR, PDB_LOG, PDB_MAX };

typedef struct {
    const double *entries;
    double *posterior;
    const int32_t *strides;
    int64_t at;
} pdb_operand;

/* What the forward pass leaves for the passes that follow. */
typedef struct {
    enum pdb_semiring semiring;
    pdb_doubles fields, messages, scales, ranges;
} pdb_messages;

typedef struct {
    pdb_state *state;
    pdb_memory *memory;
    const pdb_buckets *buckets;
    PDB_LIST(pdb_operand) operands;
    pdb_ints offsets;
    pdb_doubles chunk, posteriors;
    int32_t *drawn; /* variable -> value, for those drawn so far */
} pdb_eliminator;

/* Returns the log of the block's total weight, or with `maximise` of its largest. */
double pdb_eliminate(pdb_eliminator *e, const pdb_elimination *block, const uint8_t *inside, int maximise,
                     pdb_messages *messages);

/* Writes a draw, or the best setting, to `values`, in order of elimination. */
void pdb_draw_block(pdb_eliminator *e, const pdb_elimination *block, const pdb_messages *messages, int32_t *values);

/* Adds each variable's marginal to the state's `mass`, and each factor's to `expected` at expected_start[factor],
   unless that is -1. Uses up the messages. */
void pdb_add_marginals(pdb_eliminator *e, const pdb_elimination *block, pdb_messages *messages, double *expected,
                       const int32_t *expected_start);

#endif
