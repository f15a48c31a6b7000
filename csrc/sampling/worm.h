/* Moves along alternating paths and cycles, which cross at-most-one, all-different, capacities and fixed counts.

   An *agent* takes one of its options, and an option may take a place in a count that has only so many. An agent leaves
   its place and draws an option by weight. If that count is full it evicts an occupant, who draws in turn, until
   someone finds room. Each step is as likely as its reverse under the options' weights, as in the worm algorithm of
   Prokof'ev and Svistunov (2001), so only the rest of the model is left to the Metropolis test. */
#ifndef PDB_WORM_H
#define PDB_WORM_H

#include "graph/state.h"

typedef struct {
    int32_t variable, value; /* the variable is -1 for taking none */
    int32_t count;           /* or -1 */
    int32_t alias;        /* a draw that lands here takes this other option, unless it is below `keeps` (Walker 1977) */
    double weight, keeps; /* the weight is a logarithm */
} pdb_option;

/* An agent is a variable, whose options are its values; or an at-most-one of binary variables, whose options they are.
 */
typedef struct {
    pdb_ints start; /* agent -> options */
    PDB_LIST(pdb_option) option;
    /* For each variable, whether only hard capacities tie it. Walks alone then move it, and credit the state's `mass`.
     */
    uint8_t *is_walked;
    int32_t *capacity, *seat_start; /* for each count; the capacity is 0 if it has none */
} pdb_agents;

/* `is_wanted` marks variables. */
void pdb_find_agents(pdb_agents *agents, pdb_memory *memory, const pdb_graph *graph, const uint8_t *is_wanted);

/* One chain's scratch. */
typedef struct {
    int32_t *taken, *seat,
        *before; /* for each agent: its option, where it sits, and its option before this move plus one */
    int32_t *occupant, *occupancy;
    pdb_ints trail, variables, values, old;
} pdb_worm;

/* About as much work as a Gibbs sweep of the agents, and at least one move for each. */
void pdb_move_worms(pdb_state *state, const pdb_agents *agents, pdb_worm *worm, pdb_memory *memory);

#endif
