from libc.stdint cimport uint32_t, uint64_t

from fusecache.devices.core cimport Buffer, Io
from fusecache.engine.volume.probation cimport Probation
from fusecache.engine.volume.rangelock cimport Span
from fusecache.engine.volume.request cimport Request
from fusecache.engine.volume.router cimport Router
from fusecache.policy.planner cimport Keys, Planner

cdef struct Progress:  # of the backing device
    double seconds
    uint64_t transfers, moved_bytes


cdef class Window(Io)


cdef class Ahead(Router):
    cdef public bint fills_barred
    cdef readonly Planner planner
    cdef Probation probation
    cdef list windows     # under way
    cdef list unreadable  # windows that failed, as (first, end)
    cdef object losses    # of the backing device, when last looked at
    cdef Io timed         # the one read whose latency is being taken
    cdef Progress timed_since
    cdef bint timed_continues
    cdef uint64_t read_end, reads_ended

    cdef bint reads_ahead(self, Request request) noexcept
    cdef int notice_losses(self) except -1
    cdef int forget(self, uint64_t first, uint64_t end) except -1
    cdef Io part(self, Request request, uint64_t first, uint64_t end, Buffer into, size_t start)
    cdef int send(self, Io io) except -1
    cdef int ended(self, Io io, int error) except -1
    cdef Progress progress(self) except *
    cdef int supply(
        self, Request request, uint64_t first, uint64_t end, Buffer into, size_t start, list unread
    ) except -1
    cdef Window window_with(self, uint64_t block)
    cdef int read_rest(self, Request request, uint64_t first, uint64_t end, list unread) except -1
    cdef Keys keys(self, uint64_t first, uint64_t end) noexcept
    cdef Span trimmed(self, Keys wanted, Keys needed) except *
    cdef bint is_at_hand(self, uint64_t block) except -1
    cdef bint open_window(self, Keys wanted, Keys needed, list parts) except -1
    cdef int window_read(self, Window window, int error) except -1


cdef class Window(Io):
    cdef Ahead volume
    cdef uint64_t first, end
    cdef bytearray states  # by block
    cdef list parts
    cdef uint32_t extra_blocks, claimed_blocks  # not asked for at its start; of those, asked for since

    cdef uint32_t join(self, Io part) except? 0
