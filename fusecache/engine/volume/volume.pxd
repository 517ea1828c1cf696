cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from fusecache.devices.core cimport Buffer
from fusecache.engine.volume.reader cimport Reader
from fusecache.engine.volume.request cimport Request
from fusecache.policy.shards cimport Sampler
from fusecache.policy.streams cimport Streams
from fusecache.store.index cimport Index
from fusecache.store.patch cimport Patch
from fusecache.store.transfer cimport Append, Purpose


@cython.final
cdef class Volume(Reader):
    cdef public uint64_t sequential_cutoff
    cdef public bint writes_freely   # a dirty write needs nothing else done first
    cdef public uint32_t second
    cdef public uint64_t changed_at  # the tail's position after the last write
    cdef readonly uint64_t wrote_at_ns  # when the last write ended, by the monotonic clock
    cdef public int64_t synced_at    # `changed_at` as of the last good fsync; -1 if that is not known
    cdef public object on_dirty      # called once, after the next dirty write
    cdef public object begin_flush   # takes a FLUSH, and ends or defers it
    cdef Streams streams
    cdef Sampler sampler

    cpdef start(self, Request request)
    cdef int try_write(self, Request request) except -1
    cdef bint can_append(self, Request request) except -1
    cdef int patched(self, Request request) except -1
    cdef int append_blocks(
        self, Request request, Buffer buffer, size_t start, uint8_t head, uint8_t tail
    ) except -1
    cdef Patch new_patch(self, uint64_t offset, size_t length, Buffer source, size_t start, Index index)
    cpdef Append prepare_write(
        self, Buffer buffer, size_t start, uint64_t first, uint32_t count, Purpose purpose,
        uint8_t first_sectors=*, uint8_t last_sectors=*,
    )
    cpdef wrote(self, bint needs_commit)
