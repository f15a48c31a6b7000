/* How long each answer row has been present. A row is credited when it leaves, so a world costs only its changes. */
#ifndef PDB_LEDGER_H
#define PDB_LEDGER_H

#include "base/base.h"

typedef struct {
    double since, time;
    int32_t support; /* how many derivations the row has now */
    int32_t group;   /* plus two: 0 is "not asked yet" and 1 is "in no group" */
} pdb_entry;

typedef PDB_LIST(pdb_entry) pdb_entries;

typedef struct {
    pdb_memory memory;
    pdb_entries rows;
    double now;
    /* If set, rows fall into groups, of which no world may hold two rows. */
    int32_t (*group_of)(void *context, int32_t row);
    void *context;
    pdb_ints present;
    int32_t surplus;
    int32_t clash; /* a group that had two rows at a tick, or -1 */
} pdb_ledger;

/* The same as pdb_ledger_add without groups or growth, and without a branch to guess. Returns 1 if the row came, -1 if
 * it went. */
static inline int pdb_support(pdb_entry *entry, int32_t support, double now) {
    int before = entry->support > 0, after = (entry->support += support) > 0;
    double times[2] = {entry->since, now};
    entry->time += times[before > after] - times[0];
    entry->since = times[after > before];
    return after - before;
}

int pdb_ledger_add(pdb_ledger *ledger, int32_t row, int32_t support);
void pdb_ledger_tick(pdb_ledger *ledger, double weight);
/* Writes each row's time since the last call, and starts the clock again. */
void pdb_ledger_collect(pdb_ledger *ledger, double *times);

#endif
