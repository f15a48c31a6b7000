/* A SELECT as counters. Terms read a few variables and add to counters; gates map a few counters to an outcome.
   The same circuit serves a query, whose outcomes are answer rows, and a factor, whose outcomes are log weights.
   The arrays are described in pdbsqlite/_graph/circuit.py. */
#ifndef PDB_CIRCUIT_H
#define PDB_CIRCUIT_H

#include "graph/ledger.h"

/* Gate outcomes of a query, beside row numbers. */
enum { PDB_NO_ROW = -1, PDB_OWN_ROW = -2 };

typedef struct {
    int32_t entry, slot; /* where a variable's table and slots begin; entry is -1 if no term reads it */
} pdb_direct;

typedef struct {
    int32_t variables, terms, counters, gates;
    int gated; /* if not, counter i is the support of answer row i */
    const int32_t *size;
    const int32_t *argument_start, *argument, *pick;
    const int32_t *term_table, *table_start;
    const int32_t *slot_start, *slot;
    const int32_t *effect_start, *effect_slot, *effect_counter;
    const int64_t *effect_amount, *initial;
    const int32_t *input_start, *input; /* ~counter reads only whether it is positive */
    const int32_t *gate_class, *gate_row;

    pdb_memory memory;
    int32_t *reader_start, *reader;     /* variable -> terms */
    int32_t *listener_start, *listener; /* counter -> gates */
    /* A selection on one table needs no counters: each variable's value yields one row, or none, straight to the
     * ledger. */
    pdb_direct *direct; /* or NULL */
    int32_t *yield;     /* entry -> slot, or -1 */
} pdb_circuit;

int pdb_circuit_prepare(pdb_circuit *circuit);

typedef struct {
    uint64_t hash;
    int64_t key; /* offset into `keys`, plus one */
    double outcome;
} pdb_memo_slot;

/* A circuit's state in one world. */
typedef struct {
    const pdb_circuit *circuit;
    pdb_watch *watch;
    /* Asked once for each distinct class and totals. On failure it stops the watch. */
    double (*ask)(void *context, int32_t gate_class, const int64_t *totals, int32_t n);
    void *context;

    pdb_memory memory;
    int32_t *x;
    int64_t *total;
    double *outcome;
    uint8_t *is_stale;
    int32_t *stale, stale_count; /* gates, or counters if there are none */
    uint8_t *present;
    int has_reported;
    pdb_memo_slot *memo;
    int64_t memo_room, memo_count;
    PDB_LIST(int64_t) keys;
} pdb_counters;

/* A change in log weight, with impossible gates counted apart so that it can be undone. */
typedef struct {
    double soft;
    int64_t broken;
} pdb_score;

int pdb_counters_start(pdb_counters *counters, const int32_t *x);
void pdb_counters_set(pdb_counters *counters, int32_t variable, int32_t value);
double pdb_counters_outcome(pdb_counters *counters, int32_t gate);
/* Brings a factor's gates up to date. */
pdb_score pdb_counters_score(pdb_counters *counters);
/* Sets the variables to their values in `x`, if that is given, or else to `values`, and reports the rows that come and
 * go. */
int pdb_counters_report(pdb_counters *counters, const int32_t *variables, const int32_t *x, const int32_t *values,
                        int32_t n, pdb_ledger *ledger);

#endif
