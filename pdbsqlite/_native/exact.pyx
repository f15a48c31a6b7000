"""Exact totals, marginals and best worlds of the components that are narrow enough."""

from libc.stdint cimport int32_t, uint16_t, uint64_t

import numpy as np

from pdbsqlite._native.base cimport Watch, ints, pdb_memory, pdb_release_all, pdb_watch
from pdbsqlite._native.bundle cimport PDB_WORDS, PDB_WORLDS, NativeBundle, pdb_bundle
from pdbsqlite._native.graph cimport NativeGraph, pdb_graph, pdb_state


cdef extern from "exact/exact.h" nogil:
    enum pdb_question:
        PDB_TOTAL, PDB_MARGINALS, PDB_BEST, PDB_ANCESTRY, PDB_SUPPORT
    enum:
        PDB_ROW_ROOM
    ctypedef struct pdb_ancestry:
        pass
    ctypedef struct pdb_drawing:
        const int32_t *leaf_start
        const int32_t *leaf_value
        uint16_t *drawn
        int32_t *place
        double *row
        uint64_t *holder
    ctypedef struct pdb_exact:
        const pdb_graph *graph
        pdb_watch *watch
        double allowance
        int32_t watched
        pdb_memory memory
        pdb_state state
        pdb_ancestry ancestry

    void pdb_draw_ancestrally(const pdb_ancestry *, const pdb_bundle *, const pdb_drawing *, uint64_t)
    int pdb_exact_plan(pdb_exact *, double, int32_t, double *)
    int pdb_exact_solve(pdb_exact *, pdb_question, const int32_t *, int32_t, double *, double *, const int32_t *)


MOST_DRAWN_VALUES = PDB_ROW_ROOM


cdef class Exact:
    cdef pdb_exact c
    cdef NativeGraph graph
    cdef Watch watch
    cdef readonly object entries  # for each component, the cost of eliminating it, or infinity

    def __cinit__(
        self, NativeGraph graph, double budget, int32_t effort, double allowance, Watch watch, int32_t watched=0
    ):
        self.c.allowance = min(allowance, 2.0 ** 32)
        self.c.watched = watched
        self.graph = graph
        self.watch = watch
        self.c.graph = &graph.c
        self.c.watch = &watch.c
        self.entries = np.empty(graph.c.components)
        cdef double[::1] out = self.entries
        with nogil:
            status = pdb_exact_plan(&self.c, min(budget, 2.0 ** 30), effort, &out[0])
        watch.raise_for(status)

    def __dealloc__(self):
        pdb_release_all(&self.c.memory)

    cdef solve(self, pdb_question question, const int32_t[::1] components, double *expected, const int32_t *start):
        log_totals = np.empty(components.shape[0])
        cdef double[::1] out = log_totals
        with nogil:
            status = pdb_exact_solve(&self.c, question, &components[0], components.shape[0], &out[0], expected, start)
        self.c.state.mass = NULL
        self.watch.raise_for(status)
        return log_totals

    def totals(self, components):
        return self.solve(PDB_TOTAL, components, NULL, NULL)

    def marginals(self, components, double[::1] mass, mass_start, double[::1] expected=None, expected_start=None):
        """Adds variables' marginals to `mass` and factors' to `expected`, at the given starts; -1 skips one."""
        self.c.state.mass_start = ints(mass_start)
        self.c.state.mass = &mass[0]
        if expected is None:
            return self.solve(PDB_MARGINALS, components, NULL, NULL)
        return self.solve(PDB_MARGINALS, components, &expected[0], ints(expected_start))

    def support(self, components, double[::1] mass, mass_start):
        """Like `marginals`, but adds something for exactly the possible values. NaN is for those it cannot tell."""
        self.c.state.mass_start = ints(mass_start)
        self.c.state.mass = &mass[0]
        return self.solve(PDB_SUPPORT, components, NULL, NULL)

    def prepare_draws(self, components):
        self.solve(PDB_ANCESTRY, components, NULL, NULL)

    def draw(self, NativeBundle bundle, leaves, Py_ssize_t largest, uint64_t seed):
        """Sets the leaves of the prepared components, the largest of which has so many variables."""
        cdef uint16_t[::1] drawn = np.empty(largest * PDB_WORLDS, np.uint16)
        cdef int32_t[::1] place = np.empty(self.graph.c.variables, np.int32)
        cdef double[::1] row = np.empty(PDB_ROW_ROOM)
        cdef uint64_t[::1] holder = np.empty(PDB_ROW_ROOM * PDB_WORDS, np.uint64)
        cdef pdb_drawing c = pdb_drawing(
            ints(leaves.start), ints(leaves.data), &drawn[0], &place[0], &row[0], &holder[0]
        )
        with nogil:
            pdb_draw_ancestrally(&self.c.ancestry, &bundle.c, &c, seed)

    def best(self, components):
        """A world in which these components are at their most probable."""
        return self.best_with_weights(components)[0]

    def best_with_weights(self, components):
        """Also each one's log weight there, which is -inf if it has no possible world."""
        peaks = self.solve(PDB_BEST, components, NULL, NULL)
        cdef int32_t n = self.graph.c.variables
        return np.array(<int32_t[:n]>self.c.state.x) if n else np.empty(0, np.int32), peaks
