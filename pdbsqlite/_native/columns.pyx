"""Turns a stream of SQL rows into arrays without keeping the rows."""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport NAN
from libc.stdint cimport INT64_MIN, int32_t, int64_t

import numpy as np


cdef class Column:
    cdef char kind
    cdef object array
    cdef void *data
    cdef list values
    cdef dict codes, real_codes  # kept apart, because 1 == 1.0

    def __init__(self, str kind):
        self.kind = ord(kind)
        self.array = np.empty(0, {"i": np.int64, "r": np.float64, "n": np.float64, "v": np.int32}[kind])
        self.values, self.codes, self.real_codes = [], {}, {}

    cdef int resize(self, Py_ssize_t length) except -1:
        self.array.resize(length, refcheck=False)
        self.data = <void *><size_t>self.array.ctypes.data
        return 0

    cdef int store(self, Py_ssize_t row, value) except -1:
        cdef dict codes
        if self.kind == b"i":
            (<int64_t *>self.data)[row] = INT64_MIN if value is None else value
        elif self.kind == b"r":
            if isinstance(value, (str, bytes)):
                raise NotANumber(value)
            (<double *>self.data)[row] = 0 if value is None else value
        elif self.kind == b"n":
            (<double *>self.data)[row] = value if isinstance(value, (float, int)) else NAN
        else:
            codes = self.real_codes if type(value) is float else self.codes
            code = codes.get(value)
            if code is None:
                code = codes[value] = len(self.values)
                self.values.append(value)
            (<int32_t *>self.data)[row] = code
        return 0


class NotANumber(Exception):
    """A column read as reals held the text or blob that is the argument."""


class TooManyRows(Exception):
    """The stream went on past the limit."""


def read_columns(rows, str kinds, Py_ssize_t limit):
    """One (array, distinct values) for each of `kinds`.

    i: integers, NULL being the least. r: reals, NULL being 0. n: reals, and NaN for what is not a number.
    v: any value, as an index into the distinct values.
    """
    cdef list columns = [Column(kind) for kind in kinds]
    cdef Py_ssize_t count = 0, room = 0, k, width = len(columns)
    cdef Column column
    for row in rows:
        if count == limit:
            raise TooManyRows
        if count == room:
            room += room // 2 + 256
            for column in columns:
                column.resize(room)
        if not count & 0xfff:
            PyErr_CheckSignals()
        for k in range(width):
            (<Column>columns[k]).store(count, row[k])
        count += 1
    for column in columns:
        column.resize(count)
    return [(column.array, column.values) for column in columns]
