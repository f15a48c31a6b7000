"""Layers of gates in many worlds at once. See csrc/evaluation/bundle.h."""

import numpy as np

from libc.math cimport NAN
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
        int32_t keys, function
        int32_t *scratch
    void pdb_draw_leaves(const pdb_bundle *, int32_t, const int32_t *, const double *, const double *, uint64_t)
    int pdb_evaluate_layer(const pdb_bundle *, const pdb_layer *)
    int pdb_evaluate_row(const pdb_bundle *, const pdb_layer *, int32_t)


cdef extern from "evaluation/moments.h" nogil:
    ctypedef struct pdb_moments:
        pass
    void pdb_read_numbers(const pdb_bundle *, int32_t, const int32_t *, const int32_t *, const double *, double *)
    void pdb_add_moments(pdb_moments *, int32_t, const double *, int32_t)


WORLDS = PDB_WORLDS


def add_moments(double[:, ::1] moments, const double[:, ::1] numbers):
    """A row of each for each group. See csrc/evaluation/moments.h."""
    if moments.shape[0] != numbers.shape[0] or moments.shape[1] * 8 != sizeof(pdb_moments) or numbers.shape[1] > WORLDS:
        raise ValueError("each group needs its moments, and at most a bundle of numbers")
    with nogil:
        pdb_add_moments(<pdb_moments *>&moments[0, 0], numbers.shape[0], &numbers[0, 0], numbers.shape[1])


cdef _scratch_for(layer):
    return 2 * len(layer.literals) if layer.operation == PDB_REACH else WORLDS * layer.end * (layer.keys > 0)


cdef pdb_layer _layer(layer, int32_t *scratch):
    """It points into the layer's arrays."""
    cdef const double[::1] coefficient = layer.coefficient
    return pdb_layer(
        layer.operation, layer.first, len(layer.literals), ints(layer.literals.start), ints(layer.literals.data),
        ints(layer.operand), &coefficient[0], layer.skipped, layer.end, layer.keys, layer.function, scratch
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

    def read(self, const int32_t[::1] present, const int32_t[::1] gate, const double[::1] constant):
        """Each group's number in each world, or NaN."""
        found = np.empty((len(gate), PDB_WORLDS))
        cdef double[:, ::1] out = found
        with nogil:
            pdb_read_numbers(&self.c, gate.shape[0], &present[0], &gate[0], &constant[0], &out[0, 0])
        return found


cdef class NativeSteps:
    """See pdbsqlite/_grounding/steps.py. It never lets go of the interpreter, so threads may share it."""

    cdef NativeBundle bundle
    cdef object held
    cdef pdb_layer *layers
    cdef const int32_t[::1] input_start, inputs, step_start, steps, step_layer, step_row
    cdef const int32_t[::1] root_start, roots, literal, operand
    cdef const double[::1] coefficient

    def __cinit__(self, NativeBundle bundle, program):
        layers = program.layers.layers
        cdef int32_t[::1] scratch = np.empty(max([1] + [_scratch_for(layer) for layer in layers]), np.int32)
        cdef uint64_t[::1] room = np.empty(len(layers) * sizeof(pdb_layer) // 8 + 1, np.uint64)
        self.bundle, self.held, self.layers = bundle, (program, scratch, room), <pdb_layer *>&room[0]
        for place, layer in enumerate(layers):
            self.layers[<Py_ssize_t>place] = _layer(layer, &scratch[0])
        self.input_start, self.inputs = program.inputs.start, program.inputs.data
        self.step_start, self.steps = program.steps.start, program.steps.data
        self.root_start, self.roots = program.roots.start, program.roots.data
        self.step_layer, self.step_row = program.step_layer, program.step_row
        self.literal, self.operand, self.coefficient = program.literal, program.operand, program.coefficient

    def weigh(self, int32_t gate, tuple totals):
        """NaN if a number overflows."""
        cdef pdb_bundle *b = &self.bundle.c
        cdef int64_t k, i, node, total
        cdef double weight = 0
        for k in range(self.input_start[gate + 1] - self.input_start[gate]):
            node, total = self.inputs[self.input_start[gate] + k], totals[k]
            if node < 0:
                for i in range(PDB_WORLDS):
                    b.numbers[PDB_WORLDS * ~node + i] = total
            else:
                for i in range(PDB_WORDS):
                    b.truths[PDB_WORDS * (node >> 1) + i] = -<uint64_t>((total > 0) ^ (node & 1))
        for k in range(self.step_start[gate], self.step_start[gate + 1]):
            if not pdb_evaluate_row(b, &self.layers[self.step_layer[self.steps[k]]], self.step_row[self.steps[k]]):
                return NAN
        for k in range(self.root_start[gate], self.root_start[gate + 1]):
            i = self.roots[k]
            if (b.truths[PDB_WORDS * <int64_t>(self.literal[i] >> 1)] ^ self.literal[i]) & 1:
                node = self.operand[i]
                weight += self.coefficient[i] * (1 if node < 0 else b.numbers[PDB_WORLDS * node])
        return weight
