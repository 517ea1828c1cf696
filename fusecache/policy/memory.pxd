cimport cython


@cython.final
cdef class Memory:
    cdef char* data
    cdef readonly size_t size
    cdef int views

    cpdef Memory grown(self, size_t size)
