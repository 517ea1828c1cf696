"""The compiled side of an image: starts its requests, and serves cached writes with no task.

Whatever has to wait, or has gone wrong, is deferred to `Dispatch.resume`. `writers` lets one write at a time
change a block, and `backing_writers` does the same for writes to the backing device.
"""

cimport cython
from libc.errno cimport ENOSPC

from fusecache.devices.core cimport FLUSH, READ, WRITE, ZERO, now_ns
from fusecache.devices.guard cimport Guard
from fusecache.engine.volume.request cimport ORDINARY, TOO_LONG, USER
from fusecache.engine.volume.router cimport CACHE, Router
from fusecache.policy.base cimport (
    ALL_SECTORS, BLOCK_MASK, DIRTY, KEY_MASK, LOST, NO_SLOT, PINNED, make_key, sector_bits,
)
from fusecache.store.buckets cimport BLOCK, FIRST_WRITE_LANE, PINNED_LANE, SECTOR, WHOLE
from fusecache.store.entries cimport find
from fusecache.store.transfer cimport DIRTY_WRITE, Block, Transfer

cdef enum:
    MOST_BLOCKS = 257  # a request of 1 MiB at any offset


@cython.final
cdef class Volume(Reader):
    def __init__(
        self, Guard backing not None, Sampler sampler not None, unsigned char[::1] counters not None
    ):
        Router.__init__(self, backing, counters)
        self.sampler, self.streams = sampler, Streams()

    cpdef start(self, Request request):
        cdef uint64_t room = self.size_bytes - min(request.offset, self.size_bytes)
        request.handler, request.began_ns, request.obstacle = self, now_ns(), ORDINARY
        if request.op == FLUSH:
            return self.begin_flush(request)
        if request.op == WRITE and request.length > room:
            return request.end(ENOSPC)
        request.length = min(request.length, room)
        if not request.length:
            return request.end(0)
        request.first = request.offset // BLOCK
        request.end_block = (request.offset + request.length + BLOCK - 1) // BLOCK
        if request.op != ZERO and request.end_block - request.first > MOST_BLOCKS:
            request.stall(TOO_LONG)
            return
        self.counters.requests += request.origin == USER
        if request.op != ZERO and request.origin == USER:
            request.streaming = (
                self.sequential_cutoff != 0
                and self.streams.follow(request.offset, request.length, self.second) >= self.sequential_cutoff
            )
            self.counters.block_accesses += request.end_block - request.first
            self.sampler.access(make_key(self.device_id, request.first), request.end_block - request.first)
        if request.op == READ:
            self.read(request)
        elif request.op == ZERO or not self.try_write(request):
            request.stall(ORDINARY)

    cdef int transferred(self, Request request, Transfer transfer) except -1:
        if transfer is request.fetch:
            return self.part_read(request) if request.op == READ else self.patched(request)
        if request.op == READ:
            self.unwatch(request)
            return 0
        self.wrote(True)
        self.writers.release(request.first, request.end_block)
        if transfer.error:
            return request.stall(ORDINARY)
        request.end(0)
        return 0

    cdef int try_write(self, Request request) except -1:
        """Starts a write of whole sectors into the cache, if nothing stands in its way."""
        cdef Patch patch
        if (
            not self.writes_freely
            or (request.offset | request.length) % SECTOR
            or self.route(request) != CACHE
            or self.index.in_use() > self.free_run_percent
            or not self.can_append(request)
            or not self.writers.try_acquire(request.first, request.end_block)
        ):
            return False
        if not (request.offset | request.length | request.start) % BLOCK:
            self.append_blocks(request, request.buffer, request.start, WHOLE, WHOLE)
            return True
        patch = self.new_patch(request.offset, request.length, request.buffer, request.start, self.index)
        patch.listener, request.fetch = request, patch
        patch.send(READ)
        return True

    cdef bint can_append(self, Request request) except -1:
        cdef int lane = FIRST_WRITE_LANE + self.device_id % self.index.write_lanes
        return self.index.can_append(lane, request.end_block - request.first)

    cdef int patched(self, Request request) except -1:
        cdef Patch patch = <Patch>request.fetch
        request.fetch = None
        if patch.error or self.index is None or not self.can_append(request):
            self.writers.release(request.first, request.end_block)
            return request.stall(ORDINARY)
        return self.append_blocks(request, patch.buffer, patch.start, patch.first_sectors, patch.last_sectors)

    cdef int append_blocks(
        self, Request request, Buffer buffer, size_t start, uint8_t head, uint8_t tail
    ) except -1:
        cdef uint32_t count = request.end_block - request.first
        cdef Append append = self.prepare_write(buffer, start, request.first, count, DIRTY_WRITE, head, tail)
        append.listener = request
        if not append.begin():
            raise AssertionError("the room that was just there is gone")
        return 0

    cdef Patch new_patch(self, uint64_t offset, size_t length, Buffer source, size_t start, Index index):
        cdef Patch patch = Patch.__new__(Patch)
        patch.lay_out(index, offset, length, offset + length == self.size_bytes, source, start)
        if index is not None:
            patch.want_rest(make_key(self.device_id, offset // BLOCK))
        return patch

    def patch(self, uint64_t offset, size_t length, Buffer source not None, size_t start, Index index):
        """Without an index, it ends at once, and has only the sectors that the write covers whole."""
        cdef Patch patch = self.new_patch(offset, length, source, start, index)
        patch.send(READ)
        return patch

    cpdef Append prepare_write(
        self, Buffer buffer, size_t start, uint64_t first, uint32_t count, Purpose purpose,
        uint8_t first_sectors=WHOLE, uint8_t last_sectors=WHOLE,
    ):
        """An Append, not yet begun, or None without a cache. A clean write keeps only its whole blocks."""
        cdef Index index = self.index
        cdef Append append = Append.__new__(Append)
        cdef Block* block
        cdef uint32_t at, old
        cdef int verdict
        cdef bint first_hit = True
        if index is None:
            return None
        append.prepare(index, buffer, start, count)
        append.purpose = purpose
        for at in range(count):
            block = &append.blocks[at]
            block.word = self.word_for(first + at)
            if at == 0:
                block.word &= ~ALL_SECTORS | sector_bits(first_sectors)
            if at == count - 1:
                block.word &= ~ALL_SECTORS | sector_bits(last_sectors)
            old, verdict = find(index, block.word & KEY_MASK), 0
            if old != NO_SLOT and not index.words[old] & LOST:
                index.policy.hit(old, first_hit)
                first_hit = False
            else:
                verdict = index.policy.miss(block.word & KEY_MASK, True)
                self.counters.block_misses += 1
            block.verdict = max(verdict, 0)
            if purpose == DIRTY_WRITE:
                block.word |= DIRTY
                block.lane = FIRST_WRITE_LANE + self.device_id % index.write_lanes
            elif block.word & ALL_SECTORS == ALL_SECTORS:
                block.lane = PINNED_LANE if block.word & PINNED else verdict
        return append

    cpdef wrote(self, bint needs_commit):
        """Notes the time, and whether the next fsync must commit all that the index has seen so far."""
        self.wrote_at_ns = now_ns()
        if needs_commit and self.index is not None:
            self.changed_at = self.index.tail.shared.head
            if self.on_dirty is not None and self.index.held[self.device_id].dirty_blocks:
                wake, self.on_dirty = self.on_dirty, None
                wake()

    def count_bypassed_write(self, Request request):
        cdef uint64_t block
        self.counters.bypass_write_bytes += request.length
        for block in range(request.first, request.end_block):
            if self.index is None or find(self.index, make_key(self.device_id, block)) == NO_SLOT:
                self.counters.block_misses += 1

    def mark_clean(self, const uint32_t[::1] slots, const uint32_t[::1] generations):
        """Of blocks that are home, those that still lie where they did. Returns how many there were."""
        cdef Index index = self.index
        cdef size_t at, cleaned = 0
        cdef uint64_t word
        for at in range(0 if index is None else min(slots.shape[0], generations.shape[0])):
            word = index.words[slots[at]]
            if not word & DIRTY or index.generation[slots[at] >> index.bucket_shift] != generations[at]:
                continue
            # Whoever writes to the backing device there now relies on the block staying dirty.
            if not self.backing_writers.overlaps(word & BLOCK_MASK, (word & BLOCK_MASK) + 1):
                index.reflag(slots[at], word & ~DIRTY)
                cleaned += 1
        return cleaned
