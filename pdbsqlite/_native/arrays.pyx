"""Linear-time numbering, grouping and union-find over int32 arrays."""

from libc.stdint cimport INT32_MAX, int32_t, int64_t
from libc.string cimport memset

import numpy as np

from pdbsqlite._native.base cimport ints, pdb_ints, pdb_memory, pdb_release_all


cdef extern from "base/arrays.h" nogil:
    int pdb_number_rows(pdb_memory *, const int32_t *, const int32_t *, int32_t, int32_t, int32_t *, pdb_ints *)
    void pdb_group(const int32_t *, int32_t, int32_t, int32_t *, int32_t *)
    void pdb_unite(int32_t *, const int32_t *, const int32_t *, int32_t)
    int32_t pdb_number_sets(int32_t *, int32_t)


def number_rows(const int32_t[::1] data, start, int32_t width, int32_t rows):
    cdef const int32_t *offsets = NULL
    cdef pdb_memory memory
    cdef pdb_ints first
    cdef int status
    numbers = np.empty(rows, np.int32)
    cdef int32_t[::1] out = numbers
    if start is not None:
        offsets = ints(start)
    memset(&memory, 0, sizeof(memory))
    memset(&first, 0, sizeof(first))
    with nogil:
        status = pdb_number_rows(&memory, &data[0], offsets, width, rows, &out[0], &first)
    try:
        if status:
            raise MemoryError
        return numbers, np.array(<int32_t[:first.n]>first.at) if first.n else np.empty(0, np.int32)
    finally:
        pdb_release_all(&memory)


def group(const int32_t[::1] keys, int32_t groups):
    start, order = np.zeros(groups + 1, np.int32), np.empty(keys.shape[0], np.int32)
    cdef int32_t[::1] starts = start, out = order
    with nogil:
        pdb_group(&keys[0], <int32_t>keys.shape[0], groups, &starts[0], &out[0])
    return start, order


def unite(int32_t[::1] parent, const int32_t[::1] start, const int32_t[::1] items):
    with nogil:
        pdb_unite(&parent[0], &start[0], &items[0], <int32_t>start.shape[0] - 1)


def number_sets(int32_t[::1] parent):
    return pdb_number_sets(&parent[0], <int32_t>parent.shape[0])


def spread(const int32_t[::1] first, const int32_t[::1] start):
    """For each row i, the numbers from first[i] on, as many as start[i + 1] - start[i]."""
    result = np.empty(start[start.shape[0] - 1], np.int32)
    cdef int32_t[::1] out = result
    cdef int32_t row, k
    with nogil:
        for row in range(first.shape[0]):
            for k in range(start[row], start[row + 1]):
                out[k] = first[row] + (k - start[row])
    return result


def add_up(const int32_t[::1] lengths, int32_t[::1] start):
    cdef int32_t row, total = 0
    with nogil:
        for row in range(lengths.shape[0]):
            total += lengths[row]
            start[row + 1] = total


def owners(const int32_t[::1] start):
    result = np.empty(start[start.shape[0] - 1], np.int32)
    cdef int32_t[::1] out = result
    cdef int32_t row, k
    with nogil:
        for row in range(start.shape[0] - 1):
            for k in range(start[row], start[row + 1]):
                out[k] = row
    return result


def positions(const int32_t[::1] start, const int32_t[::1] rows):
    """The starts and items' positions of these rows, or None if there would be too many."""
    new_start = np.zeros(rows.shape[0] + 1, np.int32)
    cdef int32_t[::1] offsets = new_start, out
    cdef int64_t total = 0
    cdef int32_t i, k
    for i in range(rows.shape[0]):
        if not 0 <= rows[i] < start.shape[0] - 1:
            raise IndexError(rows[i])
        total += start[rows[i] + 1] - start[rows[i]]
        offsets[i + 1] = <int32_t>total
    if total > INT32_MAX:
        return None
    out = result = np.empty(total, np.int32)
    with nogil:
        for i in range(rows.shape[0]):
            for k in range(offsets[i], offsets[i + 1]):
                out[k] = start[rows[i]] + (k - offsets[i])
    return new_start, result
