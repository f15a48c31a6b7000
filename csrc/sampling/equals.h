/* Variables that hard pairs force equal, or tie one to one in any other way, move as one. */
#ifndef PDB_EQUALS_H
#define PDB_EQUALS_H

#include "graph/state.h"

typedef struct {
    int32_t first, n;         /* in `variable` */
    int32_t value, settings;  /* where its possible settings begin in `value`, and how many there are */
    int32_t fellows, classes; /* the first of its component's classes, and how many those are */
} pdb_class;

typedef struct {
    PDB_LIST(pdb_class) class;
    pdb_ints variable, value, link;
    int32_t *place; /* scratch: variable -> place in its class + 1 */
} pdb_equals;

/* Adds the classes of one component. */
void pdb_find_equals(pdb_equals *equals, pdb_memory *memory, const pdb_graph *graph, const int32_t *variables,
                     int32_t n);

/* Proposes another setting for each class, half the time together with a second class, so that a total can stay. */
void pdb_move_equals(pdb_state *state, const pdb_equals *equals, pdb_memory *memory, pdb_ints scratch[3]);

#endif
