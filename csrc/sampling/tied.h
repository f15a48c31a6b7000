/* Moves the members of a group that share a value to another value together, and redraws their surroundings.

   A name repeated through a document can only change its label if the words beside it change too, everywhere at once.
   So a tree is grown around each member. With the members tied and the trees treated as independent, the new value and
   the trees are drawn exactly; a Metropolis-Hastings test then puts right whatever that left out. */
#ifndef PDB_TIED_H
#define PDB_TIED_H

#include "graph/state.h"

typedef struct {
    int32_t parent, up, down, depth, offset, old;
} pdb_tied_node;

/* Scratch, kept from one move to the next. */
typedef struct {
    pdb_memory *memory;
    pdb_ints variables, values;
    PDB_LIST(pdb_tied_node) nodes;
    pdb_doubles fields, beliefs, tied;
    uint8_t *in_region, *inside;
} pdb_tied;

void pdb_move_tied(pdb_state *state, pdb_tied *scratch, int32_t group);

#endif
