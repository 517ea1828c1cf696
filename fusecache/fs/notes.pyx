"""What a request on an image leaves for later ones. It lies in memory that outlives a server.

Short writes. The kernel splits a write into requests, and if a later one fails, it returns a count and no
error. A loop device takes that count for success. So when a write fails where another has ended, the next
fsync fails too, and so does the writer's own next one. Rewriting the range makes up for nothing, as the
parts after the failed one were never sent.

Stale pages. The kernel drops a range from its page cache before an asynchronous direct write, but not after
it, so a page that is read meanwhile would stay old. The next reader is then shown the new modification time,
which has it drop all pages. Asking the kernel to drop them would wait for reads that only we can answer.
After a buffered write the pages are right, so a reader is shown the time that it knows, and only `stat` the
new one.
"""

cimport cython
from libc.string cimport memset

from fusecache.fs.protocol import forget_attributes

NOTES_BYTES = sizeof(Shared)


cdef inline unsigned bit_for(uint64_t offset) noexcept:
    return (offset * 0x9E3779B97F4A7C15ULL >> 40) % (64 * END_WORDS)


@cython.final
cdef class Notes:
    def __init__(self, unsigned char[::1] memory not None):
        if memory.shape[0] < sizeof(Shared):
            raise ValueError("too little memory for the notes")
        self.memory, self.shared = memory, <Shared*>&memory[0]

    def clear(self):
        memset(self.shared, 0, sizeof(Shared))

    cpdef void write_ended(self, uint64_t end) noexcept:
        self.shared.ends[bit_for(end) // 64] |= 1ULL << bit_for(end) % 64

    cpdef void write_failed(self, uint64_t handle, uint64_t offset, int error) noexcept:
        cdef int at
        if not self.shared.ends[bit_for(offset) // 64] >> bit_for(offset) % 64 & 1:
            return
        self.shared.error, self.shared.is_untold = error, True
        for at in range(WRITERS):
            if self.shared.writers[at] == 0 or self.shared.writers[at] == handle:
                self.shared.writers[at] = handle
                return

    cpdef void fsync_began(self) noexcept:
        """The kernel holds the inode's lock for an fsync, so no writer is between two of its requests."""
        memset(self.shared.ends, 0, sizeof(self.shared.ends))

    cpdef int error_for_fsync(self, uint64_t handle) noexcept:
        cdef int at
        for at in range(WRITERS):
            if self.shared.writers[at] == handle:
                return self.shared.error
        return self.shared.error if self.shared.is_untold else 0

    cpdef void fsync_failed(self, uint64_t handle) noexcept:
        self.shared.is_untold = False
        self.forget(handle)

    cpdef void forget(self, uint64_t handle) noexcept:
        cdef int at
        for at in range(WRITERS):
            if self.shared.writers[at] == handle:
                self.shared.writers[at] = 0

    def time_to_show(self, uint64_t modified_ns, bint is_for_read):
        self.shared.has_attributes = True
        if not (is_for_read and self.shared.shown_ns):
            self.shared.shown_ns = modified_ns
        return self.shared.shown_ns

    cdef int expire_attributes(self, int fuse_fd, uint64_t inode) except -1:
        if self.shared.has_attributes:
            forget_attributes(fuse_fd, inode)
            self.shared.has_attributes = False  # last, so that a successor would do it again
        return 0

    cdef int direct_write_ended(self, int fuse_fd, uint64_t inode) except -1:
        if self.shared.has_pages:
            self.shared.shown_ns, self.shared.has_attributes = 0, True
            self.shared.has_pages = False
        return self.expire_attributes(fuse_fd, inode)
