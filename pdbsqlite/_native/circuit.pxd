from libc.stdint cimport int32_t, int64_t

from pdbsqlite._native.base cimport Watch, pdb_memory, pdb_watch

ctypedef double (*pdb_ask)(void *, int32_t, const int64_t *, int32_t) noexcept nogil


cdef extern from "graph/circuit.h" nogil:
    ctypedef struct pdb_entries:
        int64_t n
    ctypedef struct pdb_ledger:
        pdb_memory memory
        pdb_entries rows
        double now
        int32_t (*group_of)(void *, int32_t) noexcept nogil
        void *context
        int32_t clash
    ctypedef struct pdb_circuit:
        int32_t variables, terms, counters, gates
        int gated
        const int32_t *size
        const int32_t *argument_start
        const int32_t *argument
        const int32_t *pick
        const int32_t *term_table
        const int32_t *table_start
        const int32_t *slot_start
        const int32_t *slot
        const int32_t *effect_start
        const int32_t *effect_slot
        const int32_t *effect_counter
        const int64_t *effect_amount
        const int64_t *initial
        const int32_t *input_start
        const int32_t *input
        const int32_t *gate_class
        const int32_t *gate_row
        pdb_memory memory
    ctypedef struct pdb_counters:
        const pdb_circuit *circuit
        pdb_watch *watch
        pdb_ask ask
        void *context
        pdb_memory memory
        int32_t *x

    int pdb_ledger_add(pdb_ledger *, int32_t, int32_t)
    void pdb_ledger_tick(pdb_ledger *, double)
    void pdb_ledger_collect(pdb_ledger *, double *)
    int pdb_circuit_prepare(pdb_circuit *)
    int pdb_counters_start(pdb_counters *, const int32_t *)
    void pdb_counters_set(pdb_counters *, int32_t, int32_t)
    double pdb_counters_outcome(pdb_counters *, int32_t)
    int pdb_counters_report(pdb_counters *, const int32_t *, const int32_t *, const int32_t *, int32_t, pdb_ledger *)


cdef class Ledger:
    cdef pdb_ledger c
    cdef object group_of
    cdef Watch watch


cdef class NativeCircuit:
    cdef pdb_circuit c
    cdef list arrays  # what `c` points into


# Passes a kernel's question about a gate to Python.
cdef class Asker:
    cdef pdb_ask function
    cdef object ask
    cdef Watch watch


cdef class Counters:
    cdef pdb_counters c
    cdef NativeCircuit circuit
    cdef Asker asker
