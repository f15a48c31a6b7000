/* Estimates the chance that any of several variables has one of some values, with far less noise than a count.

   A sweep is credited with whether any *member* held, less c * (held - chance) for each member, where `chance` is what
   its draw gave it. That has mean 0 for any c that is fixed before the draw, so it is a control variate. Here c is 0
   once an earlier member has held, and otherwise the chance that none of those to come will, as the last sweep saw it.
   For independent members no variance is left. */
#ifndef PDB_DISJUNCTIONS_H
#define PDB_DISJUNCTIONS_H

#include "graph/state.h"

typedef struct {
    int64_t sweep;          /* the latest in which a member was drawn, plus one */
    double none;            /* the chance that none of the members still to be drawn will hold */
    double next;            /* the same for the others, in the next sweep */
    double share;           /* what `none` was before the block at hand, or 0 if a member had held */
    int32_t drawn;          /* members in that block */
    uint8_t held, was_open; /* whether a member has held in this sweep; and whether none had before the block */
} pdb_disjunction;

typedef struct {
    const int32_t *member_start; /* variable -> its members */
    const int32_t *row;          /* member -> its disjunction */
    const int32_t *value_start, *value;
    double *credit; /* for each disjunction */
    double *seen;   /* member -> the state's `mass` on its values, at its last draw */
    double *miss;   /* member -> its expected chance of not holding; 0 until its first draw */
    pdb_disjunction *state;
} pdb_disjunctions;

/* After each draw of a block, every variable being in one block of each sweep. */
void pdb_credit_disjunctions(const pdb_disjunctions *d, const pdb_state *s, const int32_t *variables, int32_t n,
                             int64_t sweep);

#endif
