"""A factor graph laid out for the samplers, and the search for a possible world."""

from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memset

import numpy as np

from pdbsqlite._native.base cimport Watch, ints, pdb_doubles, pdb_ints, pdb_random, pdb_release_all, pdb_watch
from pdbsqlite._native.circuit cimport NativeCircuit


cdef extern from "sampling/search.h" nogil:
    enum pdb_finding:
        PDB_FOUND, PDB_NONE_EXISTS
    ctypedef struct pdb_search_terms:
        int64_t effort
        const uint8_t *leave
        uint8_t *ruled_out
    int pdb_graph_prepare(pdb_graph *, const double *)
    void pdb_graph_set_weights(pdb_graph *, const double *)
    int pdb_search(
        const pdb_graph *, pdb_memory *, pdb_watch *, pdb_random, const pdb_search_terms *, int32_t *, pdb_finding *
    )


cdef extern from "exact/paths.h" nogil:
    ctypedef struct pdb_paths:
        pdb_ints ends
        pdb_doubles weights
    int pdb_sum_paths(const pdb_graph *, const uint8_t *, pdb_memory *, pdb_paths *)


cdef class NativeGraph:
    def __cinit__(self, graph, const double[::1] weights, double tally_scale, double tally_penalty, bint vectors):
        components = graph.components
        tallies = None if graph.tallies is None else graph.tallies.circuit.native
        self.arrays = [tallies, components, dict(vars(graph))]
        self.c.variables = len(graph.size)
        self.c.factors = len(graph.factor_table)
        self.c.groups = len(graph.group_table)
        self.c.tables = len(graph.tables)
        self.c.components = len(components)
        self.c.size = ints(graph.size)
        self.c.unary_table = ints(graph.unary_table)
        self.c.scope_start = ints(graph.scopes.start)
        self.c.scope = ints(graph.scopes.data)
        self.c.factor_table = ints(graph.factor_table)
        self.c.member_start = ints(graph.members.start)
        self.c.member = ints(graph.members.data)
        self.c.member_labels = ints(graph.member_labels)
        self.c.label = ints(graph.label)
        self.c.group_table = ints(graph.group_table)
        self.c.table_start = ints(graph.tables.start)
        self.c.component_start = ints(components.start)
        self.c.component_variable = ints(components.data)
        if (counts := graph.counts) is not None:
            self.c.counts.n = len(counts)
            self.c.counts.term_start = ints(counts.terms.start)
            self.c.counts.amount = ints(counts.terms.data)
            self.c.counts.literal_start = ints(counts.literals.start)
            self.c.counts.variable = ints(counts.literals.data)
            self.c.counts.value = ints(counts.value)
            self.c.counts.base = ints(counts.base)
            self.c.counts.table = ints(counts.table)
            self.c.counts.clash = ints(counts.clash)
            self.c.counts.family = ints(counts.family)
        if tallies is not None:
            self.c.tallies = &(<NativeCircuit>tallies).c
            self.weigh = graph.tallies.weigh
        self.c.tally_scale = tally_scale
        self.c.tally_penalty = tally_penalty
        self.c.avx2 = vectors
        with nogil:
            status = pdb_graph_prepare(&self.c, &weights[0])
        if status:
            raise MemoryError("the model does not fit in memory")

    def __dealloc__(self):
        pdb_release_all(&self.c.memory)

    def set_weights(self, const double[::1] weights):
        """Replaces the tables' entries. Chains made before this must not be used again."""
        with nogil:
            pdb_graph_set_weights(&self.c, &weights[0])

    def sum_paths(self, is_inner):
        """The ends of each path, and all their log weights. See csrc/exact/paths.h."""
        cdef const uint8_t[::1] inner = is_inner.view(np.uint8)
        cdef pdb_memory memory
        cdef pdb_paths paths
        memset(&memory, 0, sizeof(memory))
        memset(&paths, 0, sizeof(paths))
        with nogil:
            status = pdb_sum_paths(&self.c, &inner[0], &memory, &paths)
        try:
            if status:
                raise MemoryError("the model does not fit in memory")
            if not paths.ends.n:
                return np.empty((0, 2), np.int32), np.empty(0)
            ends = np.array(<int32_t[:paths.ends.n]>paths.ends.at)
            return ends.reshape(-1, 2), np.array(<double[:paths.weights.n]>paths.weights.at)
        finally:
            pdb_release_all(&memory)

    def search(self, int32_t[::1] world, ruled_out, pdb_random seed, int64_t effort, Watch watch, leave=None):
        """Makes `world` possible. Returns True, or False if no world is, or None if the effort ran out."""
        cdef uint8_t[::1] removed = ruled_out.view(np.uint8)
        cdef const uint8_t[::1] leaving
        cdef pdb_search_terms terms = pdb_search_terms(effort, NULL, &removed[0])
        if leave is not None:
            leaving = leave.view(np.uint8)
            terms.leave = &leaving[0]
        cdef pdb_memory memory
        cdef pdb_finding finding = PDB_FOUND
        memset(&memory, 0, sizeof(memory))
        with nogil:
            status = pdb_search(&self.c, &memory, &watch.c, seed, &terms, &world[0], &finding)
            pdb_release_all(&memory)
        watch.raise_for(status)
        return True if finding == PDB_FOUND else False if finding == PDB_NONE_EXISTS else None
