"""Counts of table entries, SampleRank, and spanning forests."""

from libc.stdint cimport int32_t, int64_t, uint8_t

import numpy as np

from pdbsqlite._native.base cimport ints, pdb_memory, pdb_release_all
from pdbsqlite._native.chain cimport Chain, pdb_chain
from pdbsqlite._native.graph cimport pdb_state


cdef extern from "training/learning.h" nogil:
    ctypedef struct pdb_ranker:
        pdb_state *state
        const double *fixed
        const double *multiplier
        const int32_t *term_start
        const int32_t *parameter
        const int32_t *truth
        const int32_t *movable
        int32_t movables
        double margin
        double *weight
        double *lag
        double *change
        int64_t steps
        pdb_memory memory

    void pdb_count_entries(pdb_state *, double *)
    int pdb_count_sweeps(pdb_chain *, int32_t, double *)
    int pdb_rank(pdb_ranker *, int64_t)
    int32_t pdb_root(int32_t *, int32_t)


def count_entries(Chain chain, double[::1] counts):
    """Adds how many times the chain's world selects each table entry."""
    with nogil:
        pdb_count_entries(&chain.c.rung.state, &counts[0])


def count_sweeps(Chain chain, int32_t sweeps, double[::1] counts):
    """The same, after each of several sweeps."""
    with nogil:
        status = pdb_count_sweeps(&chain.c, sweeps, &counts[0])
    chain.watch.raise_for(status)


def spanning_forest(const int32_t[::1] start, const int32_t[::1] scope, const int32_t[::1] order, int32_t variables):
    """Flags each factor that closes no loop with those flagged before it in `order`."""
    kept = np.zeros(start.shape[0] - 1, np.uint8)
    cdef uint8_t[::1] out = kept
    cdef int32_t[::1] parent = np.arange(variables, dtype=np.int32), met_by = np.full(variables, -1, np.int32)
    cdef int32_t i, factor, k, root = 0
    with nogil:
        for i in range(order.shape[0]):
            factor = order[i]
            for k in range(start[factor], start[factor + 1]):
                root = pdb_root(&parent[0], scope[k])
                if met_by[root] == factor:
                    break
                met_by[root] = factor
            else:
                out[factor] = 1
                for k in range(start[factor], start[factor + 1]):
                    parent[pdb_root(&parent[0], scope[k])] = root
    return kept.view(bool)


cdef class Ranker:
    """See csrc/learning.h. It walks the chain's world."""

    cdef pdb_ranker c
    cdef Chain chain
    cdef tuple arrays  # what `c` points into
    cdef object rows  # weight, lag and change

    def __cinit__(
        self, Chain chain, const double[::1] fixed, term_start, parameter, const double[::1] multiplier,
        int32_t parameters, truth, movable, double margin
    ):
        self.chain = chain
        self.arrays = (fixed, term_start, parameter, multiplier, truth, movable)
        self.rows = np.zeros((3, parameters))
        cdef double[:, ::1] rows = self.rows
        self.c.state = &chain.c.rung.state
        self.c.fixed = &fixed[0]
        self.c.multiplier = &multiplier[0]
        self.c.term_start = ints(term_start)
        self.c.parameter = ints(parameter)
        self.c.truth = ints(truth)
        self.c.movable = ints(movable)
        self.c.movables = len(movable)
        self.c.margin = margin
        self.c.weight = &rows[0, 0]
        self.c.lag = &rows[1, 0]
        self.c.change = &rows[2, 0]

    def __dealloc__(self):
        pdb_release_all(&self.c.memory)

    def advance(self, int64_t steps):
        with nogil:
            status = pdb_rank(&self.c, steps)
        self.chain.watch.raise_for(status)

    def mean_weights(self):
        return self.rows[0] - self.rows[1] / max(self.c.steps, 1)
