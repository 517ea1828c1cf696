cimport cython
from libc.stdint cimport uint64_t

cdef enum:
    END_WORDS = 64
    WRITERS = 16

cdef struct Shared:
    uint64_t ends[END_WORDS]   # a bit for each hash of an offset where a write has ended since the last fsync
    uint64_t writers[WRITERS]  # handles whose write may have been cut short since their last fsync
    int error                  # of the last such write
    bint is_untold             # no fsync at all has failed for it
    bint has_pages             # the kernel has read into its page cache since a direct write last ended
    bint has_attributes        # it may have cached them
    uint64_t shown_ns          # the modification time that it was given last, or 0 if it needs a newer one


@cython.final
cdef class Notes:
    cdef object memory
    cdef Shared* shared

    cpdef void write_ended(self, uint64_t end) noexcept
    cpdef void write_failed(self, uint64_t handle, uint64_t offset, int error) noexcept
    cpdef void fsync_began(self) noexcept
    cpdef int error_for_fsync(self, uint64_t handle) noexcept
    cpdef void fsync_failed(self, uint64_t handle) noexcept
    cpdef void forget(self, uint64_t handle) noexcept
    cdef int expire_attributes(self, int fuse_fd, uint64_t inode) except -1
    cdef int direct_write_ended(self, int fuse_fd, uint64_t inode) except -1
