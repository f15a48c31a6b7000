from libc.stdint cimport int32_t, uint8_t

from pdbsqlite._native.base cimport pdb_memory
from pdbsqlite._native.circuit cimport pdb_circuit


cdef extern from "graph/state.h" nogil:
    ctypedef struct pdb_counts:
        int32_t n
        const int32_t *term_start
        const int32_t *literal_start
        const int32_t *variable
        const int32_t *value
        const int32_t *amount
        const int32_t *base
        const int32_t *table
        const int32_t *clash
        const int32_t *family
    ctypedef struct pdb_graph:
        int32_t variables, factors, groups, tables, components
        const int32_t *size
        const int32_t *unary_table
        const int32_t *scope_start
        const int32_t *scope
        const int32_t *factor_table
        const int32_t *member_start
        const int32_t *member
        const int32_t *member_labels
        const int32_t *label
        const int32_t *group_table
        const int32_t *table_start
        const int32_t *component_start
        const int32_t *component_variable
        pdb_counts counts
        const pdb_circuit *tallies
        double tally_scale, tally_penalty
        int avx2
        pdb_memory memory
    ctypedef struct pdb_state:
        int32_t *x
        uint8_t *has_moved
        int32_t *moved
        int32_t moved_count
        double *mass
        const int32_t *mass_start


cdef class NativeGraph:
    cdef pdb_graph c
    cdef list arrays  # what `c` points into
    cdef object weigh  # gives a tally's log weight
