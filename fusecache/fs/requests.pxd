cimport cython
from libc.stdint cimport uint32_t, uint64_t

from fusecache.devices.core cimport Buffer, Op

cdef extern from "<linux/fuse.h>":
    struct fuse_in_header:
        uint32_t len, opcode
        uint64_t unique, nodeid
    struct fuse_write_in:  # fuse_read_in has the same layout, and all our requests begin with `fh`
        uint64_t fh, offset
        uint32_t size, flags
    struct fuse_fallocate_in:
        uint64_t offset, length
        uint32_t mode
    struct fuse_getattr_in:
        uint32_t getattr_flags

cdef union Arguments:
    fuse_write_in transfer
    fuse_fallocate_in fallocate
    fuse_getattr_in attributes

cdef struct Head:
    fuse_in_header header
    Arguments arguments


@cython.final
cdef class Requests:
    cdef readonly int fuse_fd
    cdef readonly int unanswered
    cdef readonly bint is_disconnected
    cdef Head head
    cdef Buffer payload
    cdef dict targets
    cdef object pool, forward, resume, describe, seams
    cdef list open_seams

    cdef bint take(self) except -1
    cdef int dispatch(self, size_t length) except -1
    cdef int serve(self, target) except -1
    cdef int fallocate(self, target) except -1
    cdef int start(self, target, Op op, uint64_t offset, uint64_t length) except -1
    cdef Buffer take_payload(self, size_t length)
    cdef int reply(self, uint64_t unique, int error, const void* body=*, size_t length=*) except -1
