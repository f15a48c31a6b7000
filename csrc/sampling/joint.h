/* Gibbs draws of the few variables that terms of counts read together, such as one row's zip code and city. */
#ifndef PDB_JOINT_H
#define PDB_JOINT_H

#include "graph/state.h"

#define PDB_MOST_SETTINGS 1024 /* chosen */

typedef struct {
    int32_t count, amount;
} pdb_share;

/* For each setting of each block, the last variable varying fastest, what it adds to the counts. */
typedef struct {
    pdb_ints start;
    PDB_LIST(pdb_share) share;
    int32_t *x, *listed; /* scratch, for each variable and each count */
} pdb_joints;

/* Returns the number of the block's first setting. No term may read both these variables and others. */
int32_t pdb_list_settings(pdb_joints *joints, pdb_memory *memory, const pdb_graph *graph, const int32_t *variables,
                          int32_t n);

/* The variables are in no group and no tally. */
void pdb_draw_jointly(pdb_state *state, const pdb_joints *joints, int32_t first, const int32_t *variables, int32_t n);

#endif
