"""See csrc/exact/inverse.h."""

from libc.stdint cimport int32_t

import numpy as np


cdef extern from "exact/inverse.h" nogil:
    void pdb_invert_in_pattern(int32_t, const int32_t *, const int32_t *, const double *, const double *, double *)


def inverse_diagonal(const int32_t[::1] start, const int32_t[::1] row, const double[::1] value, const double[:] pivots):
    found = np.empty(len(value))
    cdef double[::1] inverse = found
    cdef const double[::1] pivot = np.ascontiguousarray(pivots)
    with nogil:
        pdb_invert_in_pattern(pivot.shape[0], &start[0], &row[0], &value[0], &pivot[0], &inverse[0])
    return found[np.asarray(start)[: len(pivot)]]
