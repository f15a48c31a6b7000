"""Gates in the worlds of several chains, with derivatives. See csrc/sampling/numbers/tape.h."""

from libc.stdint cimport int32_t, uint8_t

from pdbsqlite._native.base cimport ints


cdef extern from "sampling/numbers/tape.h" nogil:
    enum:
        PDB_WORLDS
    ctypedef struct pdb_tape:
        int32_t steps, chains
        const int32_t *operation
        const int32_t *function
        const int32_t *gate
        const int32_t *start
        const int32_t *literal
        const int32_t *operand
        const double *coefficient
        uint8_t *truths
        double *numbers
        int use_avx2
    void pdb_tape_forward(const pdb_tape *)
    void pdb_tape_backward(const pdb_tape *, double *)
    void pdb_tape_distances(const pdb_tape *, double *)
    void pdb_tape_normals(const pdb_tape *, const double *, double *, double *)


cdef class NativeTape:
    cdef pdb_tape c
    cdef object held

    def __cinit__(
        self, indices, const double[::1] coefficient, uint8_t[:, ::1] truths, double[:, ::1] numbers, bint use_avx2
    ):
        operation, function, gate, start, literal, operand = indices
        if not truths.shape[1] == numbers.shape[1] <= PDB_WORLDS:
            raise ValueError("too many chains")
        self.held = indices, coefficient, truths, numbers
        self.c = pdb_tape(
            len(gate), truths.shape[1], ints(operation), ints(function), ints(gate), ints(start), ints(literal),
            ints(operand), &coefficient[0], &truths[0, 0], &numbers[0, 0], use_avx2
        )

    def forward(self):
        with nogil:
            pdb_tape_forward(&self.c)

    def backward(self, double[:, ::1] adjoint):
        with nogil:
            pdb_tape_backward(&self.c, &adjoint[0, 0])

    def distances(self, double[:, ::1] distance):
        with nogil:
            pdb_tape_distances(&self.c, &distance[0, 0])

    def normals(self, const double[:, ::1] distance, double[:, ::1] weight, double[:, ::1] adjoint):
        with nogil:
            pdb_tape_normals(&self.c, &distance[0, 0], &weight[0, 0], &adjoint[0, 0])
