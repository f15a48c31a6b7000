from libc.stdint cimport int32_t, int64_t

from pdbsqlite._native.base cimport Watch, pdb_memory, pdb_random, pdb_watch
from pdbsqlite._native.circuit cimport Asker, pdb_ask, pdb_counters, pdb_ledger
from pdbsqlite._native.graph cimport NativeGraph, pdb_graph, pdb_state


cdef extern from "sampling/chain.h" nogil:
    enum pdb_sampler:
        PDB_BLOCK, PDB_GIBBS, PDB_METROPOLIS
    ctypedef struct pdb_plan:
        const pdb_graph *graph
        pdb_watch *watch
        pdb_random random
        double budget
        int wide
        int32_t covers
        double allowance
        pdb_memory memory
    ctypedef struct pdb_rung:
        pdb_state state
        double rejected, offered
    ctypedef struct pdb_disjunctions:
        const int32_t *member_start
        const int32_t *row
        const int32_t *value_start
        const int32_t *value
        double *credit
        double *seen
    ctypedef struct pdb_chain:
        pdb_sampler sampler
        const pdb_plan *plan
        pdb_watch *watch
        pdb_random random
        pdb_rung *rung
        int32_t rungs
        pdb_disjunctions disjunctions

    int pdb_plan_build(pdb_plan *)
    int pdb_chain_start(pdb_chain *, const pdb_graph **, int32_t, const int32_t *, pdb_ask, void *)
    void pdb_chain_free(pdb_chain *)
    int pdb_chain_credit_disjunctions(pdb_chain *, int32_t, int32_t)
    int pdb_chain_advance(pdb_chain *, int64_t)
    int pdb_chain_observe(pdb_chain *, pdb_counters *, pdb_ledger *, int64_t, int64_t)
    double pdb_local_energy(pdb_state *, const int32_t *, int32_t)


cdef extern from "sampling/moves.h" nogil:
    double pdb_assign(pdb_state *, const int32_t *, const int32_t *, int32_t)
    int pdb_mend_tallies(pdb_state *, int32_t *, int32_t, int32_t)


# Read-only once built, so chains on any thread share it.
# Without an allowance it fits every graph of the same structure.
cdef class Plan:
    cdef pdb_plan c


cdef class Chain:
    cdef pdb_chain c
    cdef NativeGraph graph  # the first rung's
    cdef list kept  # what `c` points into
    cdef Asker asker
    cdef Watch watch
