"""Exact distributions of ranks and sums of independent terms. See csrc/exact/ranks.h and sums.h."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from pdbsqlite._native.base cimport ints


cdef extern from "exact/ranks.h" nogil:
    void pdb_rank_chances(int32_t, const int32_t *, const double *, int32_t, int32_t, double *, double *)
    void pdb_rank_slopes(int32_t, const double *, const double *, const int32_t *, int32_t, int32_t, double *, double *)


cdef extern from "exact/sums.h" nogil:
    ctypedef struct pdb_blocks:
        const int32_t *start
        const double *value
        const double *chance
    ctypedef struct pdb_lattice:
        double *mass
        int64_t n
        double origin
    void pdb_convolve(const pdb_blocks *, int32_t, int32_t, double, double, int64_t, double *, pdb_lattice *)
    void pdb_sum_quantiles(
        const pdb_blocks *, int32_t, int32_t, double, double, double, const double *, int64_t, double *, double *
    )


def rank_chances(const int32_t[::1] start, const double[:, ::1] chances, int32_t skipped, int32_t end):
    found = np.zeros(chances.shape[0])
    cdef double[::1] out = found, scratch = np.empty(end)
    with nogil:
        pdb_rank_chances(start.shape[0] - 1, &start[0], &chances[0, 0], skipped, end, &scratch[0], &out[0])
    return found


def rank_slopes(
    const int32_t[::1] first, weights, const double[:, ::1] chances, const double[::1] left,
    const int32_t[::1] previous, int32_t skipped, int32_t end,
):
    """Each row of `weights` is for the start of the list that begins at its `first`, and becomes its slopes."""
    cdef const int32_t[::1] start = weights.start
    cdef double[::1] weight = weights.data, scratch = np.empty((int(weights.lengths.max(initial=0)) + 2) * end + 1)
    cdef Py_ssize_t i
    with nogil:
        for i in range(first.shape[0]):
            pdb_rank_slopes(
                start[i + 1] - start[i], &chances[first[i], 0], &left[first[i]], &previous[first[i]], skipped, end,
                &scratch[0], &weight[start[i]]
            )


def sum_quantiles(
    const int32_t[::1] first, const int32_t[::1] end, values, const double[::1] chance, const double[:, ::1] settings,
    const double[::1] shares, int64_t room,
):
    """Two for each sum, whose settings are its step, chance and negligible mass."""
    found = np.empty((first.shape[0], 2))
    cdef const double[::1] value = values.data
    cdef pdb_blocks blocks = pdb_blocks(ints(values.start), &value[0], &chance[0])
    cdef double[:, ::1] out = found
    cdef double[::1] scratch = np.empty(2 * room)
    cdef Py_ssize_t i
    with nogil:
        for i in range(first.shape[0]):
            pdb_sum_quantiles(
                &blocks, first[i], end[i], settings[i, 0], settings[i, 1], settings[i, 2], &shares[0], room,
                &scratch[0], &out[i, 0]
            )
    return found


def convolve(values, const double[::1] chance, double negligible, int64_t room):
    """The least value of the sum of these blocks of whole numbers, and the masses from there on."""
    room_for_two = np.empty(2 * room)
    cdef const double[::1] value = values.data
    cdef pdb_blocks blocks = pdb_blocks(ints(values.start), &value[0], &chance[0])
    cdef double[::1] scratch = room_for_two
    cdef int32_t end = len(values)
    cdef pdb_lattice total
    with nogil:
        pdb_convolve(&blocks, 0, end, 1, negligible, room, &scratch[0], &total)
    return int(total.origin), room_for_two[total.mass - &scratch[0]:][:total.n].copy()
