"""Lets Python stop a kernel, and carries the reason back out."""

from cpython.exc cimport PyErr_CheckSignals


cdef int poll(void *context) noexcept nogil:
    with gil:
        try:
            PyErr_CheckSignals()
            (<Watch>context).check()
        except BaseException as error:
            (<Watch>context).fail(error)
        return (<Watch>context).c.stopped


cdef class Watch:
    def __cinit__(self, check):
        self.check = check
        self.c.poll = poll
        self.c.context = <void *>self
        self.c.credit = 1 << 16

    def spend(self, int64_t work):
        """Lets a loop in Python be stopped as a kernel is."""
        self.raise_for(pdb_spend(&self.c, work))

    cdef void fail(self, error) noexcept:
        if self.error is None:
            self.error = error
        self.c.stopped = 1

    cdef int raise_for(self, int status) except -1:
        if self.error is not None:
            raise self.error
        if status:
            raise MemoryError("the model does not fit in memory")
        return 0
