/* Metropolis moves of several variables at once, for couplings that no block holds. Each proposal is symmetric. */
#ifndef PDB_MOVES_H
#define PDB_MOVES_H

#include "sampling/plan.h"

/* In each set, proposes to exchange two values everywhere: a random member's, and a random one. */
void pdb_relabel(pdb_state *state, const pdb_sets *sets, pdb_memory *memory, pdb_ints *scratch);

/* In each set, proposes changes in pairs, which can keep a total as it is. */
void pdb_trade(pdb_state *state, const pdb_sets *sets);

/* Sets distinct variables, and returns the change in log weight. */
double pdb_assign(pdb_state *state, const int32_t *variables, const int32_t *values, int32_t n);

/* Does that, and goes back to `old` unless the change plus `correction` passes the Metropolis test. */
int pdb_try(pdb_state *state, const int32_t *variables, const int32_t *values, const int32_t *old, int32_t n,
            double correction);

/* Proposes, for a few of the variables, that all the rows which can should trade places between two counts of a family:
   the one that the variable's row is in, and another that it could be in. */
void pdb_swap_counts(pdb_state *state, const pdb_ints *variables, pdb_memory *memory, pdb_ints scratch[3]);

/* Exchanges the variables' values between two states, if the Metropolis test allows. Returns its probability. */
double pdb_exchange(pdb_state *one, pdb_state *other, const int32_t *variables, int32_t n);

/* Looks for a world that breaks no tally, from one that breaks nothing else. Returns whether it found one. */
int pdb_mend_tallies(pdb_state *state, int32_t *variables, int32_t n, int32_t passes);

#endif
