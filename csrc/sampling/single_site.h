/* Samplers that change one variable at a time. */
#ifndef PDB_SINGLE_SITE_H
#define PDB_SINGLE_SITE_H

#include "graph/state.h"

#define PDB_BATCH_COMPONENTS 5 /* this and the next are the paper's */
#define PDB_BATCH_PROPOSALS 2000

/* Draws each of the variables from its conditional, in order. NULL stands for first, first + 1, ... */
void pdb_gibbs(pdb_state *state, const int32_t *variables, int32_t first, int32_t n);

typedef struct {
    int32_t start[PDB_BATCH_COMPONENTS]; /* added to an index in the batch, gives one in component_variable */
    int32_t end[PDB_BATCH_COMPONENTS];   /* running totals of the components' sizes */
    int32_t variables, proposals_left;
} pdb_batch;

/* The proposal of Wick, McCallum and Miklau (2010). Neither the choice of batch nor its length depends on the world,
   so each step is a symmetric proposal and leaves the distribution as it is. */
void pdb_metropolis(pdb_state *state, pdb_batch *batch, int32_t proposals);

#endif
