/* What training asks of a chain: how often its worlds select each table entry, and SampleRank's walk. */
#ifndef PDB_LEARNING_H
#define PDB_LEARNING_H

#include "sampling/chain.h"

/* Adds 1 to `counts` for each factor, and each pair within a group, at the entry that the state selects. */
void pdb_count_entries(pdb_state *state, double *counts);

/* Makes this many sweeps, and counts the entries after each. */
int pdb_count_sweeps(pdb_chain *chain, int32_t sweeps, double *counts);

/* SampleRank (Wick, Rohanimanesh, Culotta and McCallum 2009). The weights change at every step, so the state's graph
   gives only the structure: entry e is fixed[e] plus multiplier[k] * weight[parameter[k]] over its terms k.
   That graph's group tables must not be symmetric, or the state would not keep the members' order. */
typedef struct {
    pdb_state *state;
    const double *fixed, *multiplier;
    const int32_t *term_start, *parameter;
    const int32_t *truth; /* variable -> value, or -1 */
    const int32_t *movable;
    int32_t movables;
    double margin; /* how much higher a world that is nearer the truth should score */
    double *weight;
    double *lag; /* each change of a weight times the step it came at: the mean weight is weight - lag / steps */
    int64_t steps;

    pdb_memory memory;
    pdb_ints entries;    /* that the proposal leaves or enters */
    pdb_doubles amounts; /* and how many times */
    double *change;      /* parameter -> what the proposal does to its feature; zero between steps */
} pdb_ranker;

int pdb_rank(pdb_ranker *ranker, int64_t steps);

#endif
