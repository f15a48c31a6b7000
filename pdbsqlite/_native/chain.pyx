"""Block plans and Markov chains."""

import numpy as np

from pdbsqlite._native.base cimport pdb_release_all
from pdbsqlite._native.circuit cimport Counters, Ledger

SAMPLERS = {"block": PDB_BLOCK, "gibbs": PDB_GIBBS, "metropolis": PDB_METROPOLIS}


cdef class Plan:
    def __cinit__(
        self, NativeGraph graph, double budget, bint wide, int32_t covers, pdb_random seed, Watch watch,
        double allowance=0,
    ):
        if not 1 <= covers <= 8:
            raise ValueError("a plan has 1 to 8 covers")
        self.c.graph = &graph.c
        self.c.watch = &watch.c
        self.c.random = seed
        self.c.budget = budget
        self.c.wide = wide
        self.c.covers = covers
        self.c.allowance = allowance
        with nogil:
            status = pdb_plan_build(&self.c)
        self.c.graph = NULL
        self.c.watch = NULL
        watch.raise_for(status)

    def __dealloc__(self):
        pdb_release_all(&self.c.memory)


cdef class Chain:
    def __cinit__(
        self, list graphs, str sampler, Plan plan, const int32_t[:, ::1] worlds, pdb_random seed, Watch watch
    ):
        cdef const pdb_graph *rungs[64]
        cdef int32_t count = len(graphs)
        self.graph = graphs[0]
        if count > 64 or worlds.shape[0] != count or worlds.shape[1] != self.graph.c.variables:
            raise ValueError("a chain needs one world for each of at most 64 graphs")
        for k in range(count):
            rungs[k] = &(<NativeGraph?>graphs[k]).c
        self.kept = [list(graphs), plan]
        self.watch = watch
        self.asker = Asker(self.graph.weigh, watch)
        self.c.sampler = SAMPLERS[sampler]
        self.c.plan = &(<Plan?>plan).c if sampler == "block" else NULL
        self.c.watch = &watch.c
        self.c.random = seed
        with nogil:
            status = pdb_chain_start(&self.c, rungs, count, &worlds[0, 0], self.asker.function, <void *>self.asker)
        watch.raise_for(status)

    def __dealloc__(self):
        pdb_chain_free(&self.c)

    def advance(self, int64_t updates):
        with nogil:
            status = pdb_chain_advance(&self.c, updates)
        self.watch.raise_for(status)

    def observe(self, Counters counters, Ledger ledger, int64_t worlds, int64_t thin):
        with nogil:
            status = pdb_chain_observe(&self.c, &counters.c, &ledger.c, worlds, thin)
        counters.asker.watch.raise_for(0)
        self.watch.raise_for(status)

    def changes(self):
        """The variables that have been set since the last call, and their values now."""
        cdef pdb_state *state = &self.c.rung.state
        changed = np.empty((2, state.moved_count), np.int32)
        cdef int32_t[:, ::1] out = changed
        cdef int32_t k
        for k in range(state.moved_count):
            out[0, k] = state.moved[k]
            out[1, k] = state.x[state.moved[k]]
            state.has_moved[state.moved[k]] = 0
        state.moved_count = 0
        return changed[0], changed[1]

    def assign(self, const int32_t[::1] variables, const int32_t[::1] values):
        """Sets distinct variables, and returns the change in log weight."""
        gain = pdb_assign(&self.c.rung.state, &variables[0], &values[0], <int32_t>variables.shape[0])
        self.watch.raise_for(self.watch.c.stopped)
        return gain

    def worlds(self):
        """A copy of each rung's world."""
        cdef int32_t n = self.graph.c.variables
        copies = np.empty((self.c.rungs, n), np.int32)
        for k in range(self.c.rungs if n else 0):
            copies[k] = <int32_t[:n]>self.c.rung[k].state.x
        return copies

    def credit(self, double[::1] mass, const int32_t[::1] mass_start):
        """From now on, adds each draw's distribution to `mass` at its variable's start, unless that is -1."""
        self.kept += [mass, mass_start]
        self.c.rung.state.mass = &mass[0]
        self.c.rung.state.mass_start = &mass_start[0]

    def credit_disjunctions(self, rows, values, double[::1] credit, double[::1] seen):
        """After `credit`. `rows` has each variable's members, and `seen` is to be cleared whenever `mass` is."""
        cdef const int32_t[::1] member_start = rows.start, row = rows.data, value_start = values.start
        cdef const int32_t[::1] value = values.data
        cdef pdb_disjunctions *own = &self.c.disjunctions
        self.kept += [rows, values, credit, seen]
        own.member_start, own.row, own.value_start, own.value = &member_start[0], &row[0], &value_start[0], &value[0]
        own.credit, own.seen = &credit[0], &seen[0]
        self.watch.raise_for(pdb_chain_credit_disjunctions(&self.c, <int32_t>len(credit), <int32_t>len(seen)))

    def exchanges(self):
        """For each rung but the last, the expected number of rejected exchanges, and the number offered."""
        return np.array([(self.c.rung[k].rejected, self.c.rung[k].offered) for k in range(self.c.rungs - 1)])

    def energies(self):
        """The log weight of each component, without counts and tallies."""
        cdef const pdb_graph *graph = &self.graph.c
        result = np.empty(graph.components)
        cdef double[::1] out = result
        cdef int32_t k, first
        with nogil:
            for k in range(graph.components):
                first = graph.component_start[k]
                out[k] = pdb_local_energy(
                    &self.c.rung.state, graph.component_variable + first, graph.component_start[k + 1] - first
                )
        return result

    def mend_tallies(self, int32_t[::1] variables, int32_t passes):
        with nogil:
            mended = pdb_mend_tallies(&self.c.rung.state, &variables[0], <int32_t>variables.shape[0], passes)
        self.watch.raise_for(self.watch.c.stopped)
        return bool(mended)
