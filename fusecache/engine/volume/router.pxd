from libc.stdint cimport uint8_t, uint32_t, uint64_t

from fusecache.devices.guard cimport Guard
from fusecache.engine.volume.rangelock cimport RangeLock
from fusecache.engine.volume.request cimport Handler, Request
from fusecache.store.index cimport Index

cpdef enum Mode:  # in the order of tunables.MODES
    WRITETHROUGH
    WRITEBACK
    WRITEAROUND
    NONE

cpdef enum Route:
    CACHE    # a read fills what it misses; a write becomes dirty
    THROUGH  # a write goes to the backing device, and is then cached as clean
    BYPASS   # the cache only answers what it holds, and forgets what is overwritten


cdef class Router(Handler):
    cdef readonly Guard backing
    cdef public Index index           # None while nothing is cached for it
    cdef public uint8_t device_id
    cdef public uint64_t size_bytes
    cdef public Mode mode
    cdef public int free_run_percent  # above this share in use, a write is deferred to the throttle
    cdef public int cutoff_percent
    cdef readonly RangeLock writers, backing_writers
    cdef unsigned char[::1] counter_memory
    cdef uint64_t[:, ::1] pins  # the first block and the end of each, in order
    cdef int pin_count

    cpdef Route route(self, Request request) noexcept
    cdef bint avoids_cache(self, Request request) noexcept
    cdef bint shuns(self, Request request, uint32_t slot) noexcept
    cdef bint holds_dirty(self, uint64_t first, uint64_t end) noexcept
    cdef uint64_t word_for(self, uint64_t block) noexcept
