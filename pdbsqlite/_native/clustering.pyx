"""A Markov chain over the groupings of some nodes."""

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset

import numpy as np

from pdbsqlite._native.base cimport (
    Watch,
    ints,
    pdb_doubles,
    pdb_ints,
    pdb_memory,
    pdb_random,
    pdb_release_all,
    pdb_watch,
)


cdef extern from "kinds/clusters/cluster_moves.h" nogil:
    enum pdb_ask_about:
        pass
    ctypedef struct pdb_score:
        double soft
        int64_t broken
    ctypedef struct pdb_clustering_state:
        int32_t n
        const int32_t *rows
        const int32_t *first_row
        const int32_t *pair_start
        const int32_t *partner
        const double *pair_weight
        const int32_t *key_start
        const int32_t *key
        const int32_t *rule
        int asks[4]
        int asks_only_forbid
        const uint8_t *is_held
        double (*ask)(void *, pdb_ask_about, const int32_t *, int32_t) noexcept nogil
        void *context
        pdb_watch *watch
        double scale, penalty
        pdb_memory memory
        pdb_random random
        int32_t *label

    int pdb_clustering_start(pdb_clustering_state *, const int32_t *)
    int pdb_clustering_move(pdb_clustering_state *, int32_t, int32_t, pdb_score *)
    int pdb_clustering_score(pdb_clustering_state *, pdb_score *)
    int32_t pdb_clustering_changes(pdb_clustering_state *, int32_t *)
    int pdb_clustering_advance(pdb_clustering_state *, int64_t, double, int)


cdef extern from "kinds/clusters/listing.h" nogil:
    ctypedef struct pdb_listing:
        double each_pair
        const double *by_size
        int32_t components, most
        const int32_t *start
        const int32_t *node
        int32_t *count
        double *left_out
        pdb_ints items, length
        pdb_doubles log_weight

    int pdb_list_groupings(pdb_clustering_state *, pdb_listing *)
    int pdb_list_clusters(pdb_clustering_state *, const uint8_t *, pdb_listing *)


cdef double ask_python(void *context, pdb_ask_about about, const int32_t *items, int32_t n) noexcept nogil:
    with gil:
        try:
            return (<NativeClustering>context).askers[<int>about]([items[k] for k in range(n)])
        except BaseException as error:
            (<NativeClustering>context).watch.fail(error)
            return 0


cdef class NativeClustering:
    cdef pdb_clustering_state c
    cdef list askers  # about pairs, sizes, entities and the count; None where there is nothing to ask
    cdef list arrays  # what `c` points into
    cdef int32_t[::1] changed
    cdef Watch watch

    def __cinit__(self, rows, first_row, pairs, const double[::1] weights, askers, label, pdb_random seed, Watch watch):
        self.arrays = [rows, first_row, pairs, weights]
        self.askers = list(askers)
        self.watch = watch
        self.changed = np.empty(len(rows), np.int32)
        self.c.n = len(rows)
        self.c.rows = ints(rows)
        self.c.first_row = ints(first_row)
        self.c.pair_start = ints(pairs.start)
        self.c.partner = ints(pairs.data)
        self.c.pair_weight = &weights[0]
        for k in range(4):
            self.c.asks[k] = self.askers[k] is not None
        self.c.ask = ask_python
        self.c.context = <void *>self
        self.c.watch = &watch.c
        self.c.random = seed
        self.temper(1, -np.inf)
        watch.raise_for(pdb_clustering_start(&self.c, ints(label)))
        pdb_clustering_changes(&self.c, &self.changed[0])

    def __dealloc__(self):
        pdb_release_all(&self.c.memory)

    def temper(self, double scale, double penalty):
        """Multiplies log weights by `scale`, and gives whatever is forbidden the log weight `penalty`."""
        self.c.scale = scale
        self.c.penalty = penalty

    def ask_last(self):
        """Promises that answers about pairs and entities are 0 or -inf, so that only accepted moves need them."""
        self.c.asks_only_forbid = True

    def keep_apart(self, keys, rule):
        """Each node's keys, and each key's rule."""
        self.arrays += [keys, rule]
        self.c.key_start, self.c.key, self.c.rule = ints(keys.start), ints(keys.data), ints(rule)

    def listed(self, components, double each_pair, const double[::1] by_size, int32_t most, ties=None):
        """The five results of csrc/kinds/clusters/listing.h: for groupings or, with `ties`, for clusters."""
        cdef pdb_listing out
        counts, chances = np.zeros(len(components), np.int32), np.zeros(len(components))
        cdef int32_t[::1] count = counts
        cdef double[::1] left_out = chances
        cdef const uint8_t[::1] flags = np.zeros(1, np.uint8) if ties is None else ties.view(np.uint8)
        cdef bint has_ties = ties is not None
        memset(&out, 0, sizeof(out))
        out.each_pair, out.by_size, out.components, out.most = each_pair, &by_size[0], len(components), most
        out.start, out.node = ints(components.start), ints(components.data)
        out.count, out.left_out = &count[0], &left_out[0]
        with nogil:
            status = pdb_list_clusters(&self.c, &flags[0], &out) if has_ties else pdb_list_groupings(&self.c, &out)
        self.watch.raise_for(status)
        if not out.length.n:
            return counts, chances, counts[:0], counts[:0], chances[:0]
        items, lengths = np.array(<int32_t[:out.items.n]>out.items.at), np.array(<int32_t[:out.length.n]>out.length.at)
        return counts, chances, items, lengths, np.array(<double[:out.length.n]>out.log_weight.at)

    def hold(self, flags):
        """Keeps the flagged nodes together or apart as they are."""
        cdef const uint8_t[::1] held = flags.view(np.uint8)
        if held.shape[0] != self.c.n:
            raise ValueError("there must be a flag for each node")
        self.arrays.append(held)
        self.c.is_held = &held[0]

    def advance(self, int64_t proposals, double split_merge, bint at_random=False):
        with nogil:
            status = pdb_clustering_advance(&self.c, proposals, split_merge, at_random)
        self.watch.raise_for(status)

    def move(self, int32_t node, int32_t target, bint scored=True):
        """Puts a node with the target, or alone if that is -1. Returns the change in `score`."""
        cdef pdb_score change = pdb_score(0, 0)
        if not (0 <= node < self.c.n and -1 <= target < self.c.n):
            raise IndexError(node, target)
        self.watch.raise_for(pdb_clustering_move(&self.c, node, target, &change if scored else NULL))
        return change.soft, change.broken

    def score(self):
        """The finite part of the log weight, and how many factors forbid the grouping."""
        cdef pdb_score total = pdb_score(0, 0)
        with nogil:
            status = pdb_clustering_score(&self.c, &total)
        self.watch.raise_for(status)
        return total.soft, total.broken

    def changes(self):
        """The nodes whose cluster has another first row than at the last call, and that row."""
        cdef int32_t k, count = pdb_clustering_changes(&self.c, &self.changed[0])
        found = np.empty((2, count), np.int32)
        cdef int32_t[:, ::1] out = found
        for k in range(count):
            out[0, k] = self.changed[k]
            out[1, k] = self.c.label[self.changed[k]]
        return found[0], found[1]
