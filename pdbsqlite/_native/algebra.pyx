"""Dot products and sparse products. See csrc/algebra.h."""

from libc.stdint cimport int32_t, int64_t


cdef extern from "training/algebra.h" nogil:
    double pdb_dot(const double *, const double *, int64_t)
    double pdb_add_and_dot(double *, double, const float *, const float *, int64_t)
    void pdb_add_runs(
        double *, const int32_t *, const double *, const int32_t *, const int32_t *, const double *, int64_t
    )


def dot(const double[::1] left, const double[::1] right):
    with nogil:
        total = pdb_dot(&left[0], &right[0], left.shape[0])
    return total


def add_and_dot(double[::1] out, double scale, const float[::1] added, const float[::1] other):
    with nogil:
        total = pdb_add_and_dot(&out[0], scale, &added[0], &other[0], out.shape[0])
    return total


def add_runs(
    double[::1] out, const int32_t[::1] to, const double[::1] vector, const int32_t[::1] source,
    const int32_t[::1] length, const double[::1] value
):
    with nogil:
        pdb_add_runs(&out[0], &to[0], &vector[0], &source[0], &length[0], &value[0], length.shape[0])
