/* Exact joint draws of a tree of variables, given all others: filter towards the root, sample back. */
#ifndef PDB_TREE_H
#define PDB_TREE_H

#include "graph/state.h"

/* Nodes come root first, each after its parent. */
typedef struct {
    int32_t parent;   /* index within the tree */
    int32_t up, down; /* padded rows of the pair that joins them: over the parent's values, and over the node's */
} pdb_node;

/* `beliefs` has room for twice the padded rows of all n variables and `offsets` for n numbers. Writes the draw to
 * `values`.
 */
void pdb_draw_tree(pdb_state *state, const int32_t *variables, const pdb_node *nodes, int32_t n, const uint8_t *inside,
                   double *beliefs, int32_t *offsets, int32_t *values);

#endif
