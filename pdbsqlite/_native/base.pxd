from libc.stdint cimport int32_t, int64_t, uint64_t


cdef extern from "base/base.h" nogil:
    enum:
        PDB_NO_MEMORY
    ctypedef struct pdb_memory:
        pass
    ctypedef struct pdb_ints:
        int32_t *at
        int64_t n
    ctypedef struct pdb_doubles:
        double *at
        int64_t n
    ctypedef struct pdb_watch:
        int (*poll)(void *) noexcept nogil
        void *context
        int64_t credit
        int stopped
    ctypedef uint64_t pdb_random
    int pdb_spend(pdb_watch *, int64_t)
    void pdb_release_all(pdb_memory *)


cdef class Watch:
    cdef pdb_watch c
    cdef object check
    cdef object error  # why the kernel was stopped; once set, the watch stays stopped

    cdef void fail(self, error) noexcept
    cdef int raise_for(self, int status) except -1


# The array must outlive the pointer.
cdef inline const int32_t *ints(const int32_t[::1] array) except? NULL:
    return &array[0]
