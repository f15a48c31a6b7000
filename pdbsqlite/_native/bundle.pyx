"""Layers of gates in many worlds at once. See csrc/evaluation/bundle.h."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint64_t

from pdbsqlite._native.base cimport ints


cdef extern from "evaluation/bundle.h" nogil:
    enum:
        PDB_REACH
    ctypedef struct pdb_layer:
        int32_t operation, first, rows
        const int32_t *start
        const int32_t *literal
        const int32_t *operand
        const double *coefficient
        int64_t skipped, end
        int32_t keys
        int32_t *scratch
    void pdb_draw_leaves(const pdb_bundle *, int32_t, const int32_t *, const double *, const double *, uint64_t)
    int pdb_evaluate_layer(const pdb_bundle *, const pdb_layer *)


cdef extern from "exact/ranks.h" nogil:
    void pdb_rank_chances(int32_t, const int32_t *, const double *, int32_t, int32_t, double *, double *)


cdef extern from "exact/sums.h" nogil:
    ctypedef struct pdb_blocks:
        const int32_t *start
        const double *value
        const double *chance
    void pdb_sum_quantiles(
        const pdb_blocks *, int32_t, int32_t, double, double, double, const double *, int64_t, double *, double *
    )


WORLDS = PDB_WORLDS


cdef _scratch_for(layer):
    return 2 * len(layer.literals) if layer.operation == PDB_REACH else WORLDS * layer.end * (layer.keys > 0)


cdef pdb_layer _layer(layer, int32_t *scratch):
    """It points into the layer's arrays."""
    cdef const double[::1] coefficient = layer.coefficient
    return pdb_layer(
        layer.operation, layer.first, len(layer.literals), ints(layer.literals.start), ints(layer.literals.data),
        ints(layer.operand), &coefficient[0], layer.skipped, layer.end, layer.keys, scratch
    )


cdef class NativeBundle:
    def __cinit__(self, truths, numbers, bint use_avx2, bint compensates):
        self.truths, self.numbers = np.zeros((truths, PDB_WORDS), np.uint64), np.zeros((numbers, PDB_WORLDS))
        cdef uint64_t[:, ::1] bits = self.truths
        cdef double[:, ::1] values = self.numbers
        self.c = pdb_bundle(&bits[0, 0], &values[0, 0], use_avx2, compensates)

    def draw(self, const int32_t[::1] start, const double[::1] mass, const double[::1] rest, uint64_t seed):
        with nogil:
            pdb_draw_leaves(&self.c, rest.shape[0], &start[0], &mass[0], &rest[0], seed)

    def evaluate(self, layer):
        """Returns whether all its numbers are finite."""
        cdef int32_t[::1] scratch = np.empty(_scratch_for(layer), np.int32)
        cdef pdb_layer c = _layer(layer, &scratch[0])
        with nogil:
            is_finite = pdb_evaluate_layer(&self.c, &c)
        return bool(is_finite)


def rank_chances(const int32_t[::1] start, const double[:, ::1] chances, int32_t skipped, int32_t end):
    found = np.zeros(chances.shape[0])
    cdef double[::1] out = found, scratch = np.empty(end)
    with nogil:
        pdb_rank_chances(start.shape[0] - 1, &start[0], &chances[0, 0], skipped, end, &scratch[0], &out[0])
    return found


def sum_quantiles(
    const int32_t[::1] first, const int32_t[::1] end, values, const double[::1] chance, const double[:, ::1] settings,
    const double[::1] shares, int64_t room,
):
    """Two for each sum, whose settings are its step, chance and negligible mass. See csrc/exact/sums.h."""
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
