/* A Markov chain: one sampler, and one world or, with tempering, a ladder of them. */
#ifndef PDB_CHAIN_H
#define PDB_CHAIN_H

#include "exact/elimination.h"
#include "sampling/disjunctions.h"
#include "sampling/plan.h"
#include "sampling/single_site.h"
#include "sampling/tied.h"

enum pdb_sampler { PDB_BLOCK, PDB_GIBBS, PDB_METROPOLIS };

/* One world on the ladder. The first is the chain's own; the others follow flatter versions of its graph. */
typedef struct {
    pdb_state state;
    pdb_messages *whole;      /* forward passes that never change, once made */
    double rejected, offered; /* exchanges with the next rung */
} pdb_rung;

typedef struct {
    enum pdb_sampler sampler;
    const pdb_plan *plan;
    pdb_watch *watch;
    pdb_random random;

    pdb_memory memory;
    pdb_rung *rung;
    int32_t rungs;
    int64_t sweeps, strand;
    uint8_t *inside; /* scratch for strands */
    int32_t cursor;  /* the next variable or block of this sweep */
    pdb_batch batch;
    pdb_eliminator eliminator;
    pdb_messages messages;
    double *beliefs;
    int32_t *offsets, *values;
    pdb_ints scratch[3];
    pdb_worm worm;
    pdb_tied tied;
    pdb_disjunctions disjunctions; /* credited if they have a `state` */
} pdb_chain;

/* `worlds` holds one world for each graph. */
int pdb_chain_start(pdb_chain *chain, const pdb_graph *const *graphs, int32_t rungs, const int32_t *worlds,
                    double (*ask)(void *, int32_t, const int64_t *, int32_t), void *context);
void pdb_chain_free(pdb_chain *chain);

int pdb_chain_credit_disjunctions(pdb_chain *chain, int32_t rows, int32_t members);

/* Makes at least this many variable updates, or proposals. */
int pdb_chain_advance(pdb_chain *chain, int64_t updates);

/* Advances by `thin` and ticks the ledger, `worlds` times. */
int pdb_chain_observe(pdb_chain *chain, pdb_counters *counters, pdb_ledger *ledger, int64_t worlds, int64_t thin);

#endif
