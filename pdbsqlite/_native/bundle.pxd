from libc.stdint cimport uint64_t


cdef extern from "evaluation/bundle.h" nogil:
    enum:
        PDB_WORDS
        PDB_WORLDS
    ctypedef struct pdb_bundle:
        uint64_t *truths
        double *numbers
        int use_avx2, compensates


cdef class NativeBundle:
    cdef pdb_bundle c
    cdef readonly object truths, numbers
