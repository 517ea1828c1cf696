"""The compiled side of an image: routes requests, and serves reads and cached writes with no task.

Whatever has to wait, or has gone wrong, is deferred to `Image.resume`. Two rules keep data fresh:

- `writers` lets one write at a time change a block. Reads take no lock: they see the index at one instant.
- `backing_writers` does the same for writes to the backing device. Each of those cancels the fills that
  overlap it, so a clean block always equals the backing device.
"""

cimport cython
from libc.errno cimport ENOSPC
from libc.string cimport memcpy, memset
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

from fusecache.devices.core cimport FLUSH, READ, WRITE, ZERO, Io, new_buffer
from fusecache.policy.base cimport ALL_SECTORS, BLOCK_MASK, DECLINE, DIRTY, KEY_MASK, LOST, NO_SLOT, PINNED
from fusecache.store.buckets cimport BLOCK, FIRST_WRITE_LANE, PINNED_LANE
from fusecache.store.index cimport find
from fusecache.store.transfer cimport DIRTY_WRITE, FILL, Block

cdef extern from *:
    int leading_zeros "__builtin_clzll"(unsigned long long)

cdef enum:
    SECTOR = 512
    NEEDS_UNDERLAY = 1  # as a fetched block's verdict: it is dirty, but lacks sectors that are asked for

COUNTER_BYTES = sizeof(Counters)


cdef inline uint64_t now_ns() noexcept:
    cdef timespec now
    clock_gettime(CLOCK_MONOTONIC, &now)
    return now.tv_sec * 1000000000ULL + now.tv_nsec


cdef inline uint64_t sectors_of(uint64_t start, uint64_t end) noexcept:
    """The bits of a word for the sectors that bytes `start` up to `end` of a block touch."""
    return ((1ULL << (end + SECTOR - 1) // SECTOR) - (1ULL << start // SECTOR)) << 48


cdef class Request(Listener):
    """A READ, WRITE, FLUSH or ZERO (a discard) of an image. It is started once, and ends in one `finish`."""

    def __init__(self, Op op, uint64_t offset=0, uint64_t length=0, Buffer buffer=None, size_t start=0):
        if op == WRITE and (buffer is None or start > buffer.size or length > buffer.size - start):
            raise ValueError("the write does not fit its buffer")
        self.op, self.offset, self.length, self.buffer, self.start = op, offset, length, buffer, start

    cpdef finish(self, int error):
        raise NotImplementedError

    cpdef defer(self):
        """Must see to it that a task calls `Image.resume` with this request."""
        raise NotImplementedError

    def view(self):
        return memoryview(self.buffer)[self.start:self.start + self.length] if self.length else memoryview(b"")

    cpdef end(self, int error):
        cdef Counters* counters = self.volume.counters
        cdef uint64_t spent = now_ns() - self.began_ns
        cdef int power = 0 if spent <= 1000 else 64 - leading_zeros((spent - 1) // 1000)
        if self.origin == USER and self.obstacle != TOO_LONG:
            counters.latency_ns[<int>self.op] += spent
            counters.latency_bins[<int>self.op][min(power, LATENCY_BINS - 1)] += 1
            if error:
                counters.failed_requests += 1
            elif self.op == WRITE:
                counters.written_bytes += self.length
            elif self.op == ZERO:
                counters.discarded_bytes += self.length
        self.finish(error)

    cdef int stall(self, Obstacle obstacle) except -1:
        self.obstacle = obstacle
        self.defer()
        return 0

    cdef int transferred(self, Transfer transfer) except -1:
        if transfer is self.fetch:
            return self.volume.part_read(self) if self.op == READ else self.volume.patched(self)
        if self.op == READ:
            self.volume.unwatch(self)
            return 0
        self.append = None
        self.volume.wrote()
        self.volume.writers.release(self.first, self.end_block)
        if transfer.error:
            return self.stall(ORDINARY)
        self.end(0)
        return 0


cdef class AwaitedRequest(Request):
    """For a caller that has a task: it waits, and resumes the request itself if that was `deferred`."""

    def __cinit__(self):
        self.waiter = Waiter.__new__(Waiter)

    cpdef finish(self, int error):
        self.error, self.deferred = error, False
        self.waiter.wake()

    cpdef defer(self):
        self.deferred = True
        self.waiter.wake()

    def wait(self):
        return self.waiter.wait()


@cython.final
cdef class BackingRead(Io):
    cdef Request request

    cpdef complete(self, int error):
        self.request.backing_error = self.request.backing_error or error
        self.request.volume.part_read(self.request)


@cython.final
cdef class Volume:
    def __init__(self, Guard backing not None, Sampler sampler not None, unsigned char[::1] counters not None):
        if counters.shape[0] < sizeof(Counters):
            raise ValueError("too little memory for the counters")
        self.backing, self.sampler = backing, sampler
        self.counter_memory, self.counters = counters, <Counters*>&counters[0]
        self.writers, self.backing_writers = RangeLock(), RangeLock()
        self.streams, self.fills = Streams(), {}

    def counts(self):
        return self.counters[0]

    @property
    def requests(self):
        return self.counters.requests

    def set_pins(self, ranges):
        self.pin_count = min(len(ranges), <int>MOST_PINS)
        for at in range(self.pin_count):
            self.pins[at] = Span(ranges[at][0], ranges[at][1])

    cpdef start(self, Request request):
        cdef uint64_t block, room = self.size_bytes - min(request.offset, self.size_bytes)
        request.volume, request.began_ns, request.obstacle = self, now_ns(), ORDINARY
        if request.op == FLUSH:
            request.stall(ORDINARY)
            return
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
            for block in range(request.first, request.end_block):
                self.sampler.access(<uint64_t>self.device << 40 | block)
        if request.op == READ:
            self.read(request)
        elif request.op == ZERO or not self.try_write(request):
            request.stall(ORDINARY)

    cpdef Route route(self, Request request) noexcept:
        if self.index is None or self.mode == NONE or self.index.tail.stopped or request.origin == PEEK:
            return BYPASS
        if request.op == READ:
            return BYPASS if request.streaming else CACHE
        if self.mode == WRITEBACK and self.index.in_use() <= self.cutoff_percent:
            # Bypassing dirty data would cost a flush of the backing device.
            if not request.streaming or self.holds_dirty(request.first, request.end_block):
                return CACHE
        return BYPASS if request.streaming or self.mode == WRITEAROUND else THROUGH

    cdef bint holds_dirty(self, uint64_t first, uint64_t end) noexcept:
        cdef uint64_t block
        cdef uint32_t slot
        for block in range(first, end):
            slot = find(self.index, <uint64_t>self.device << 40 | block)
            if slot != NO_SLOT and self.index.words[slot] & DIRTY:
                return True
        return False

    cdef uint64_t word_for(self, uint64_t block) noexcept:
        cdef uint64_t word = ALL_SECTORS | <uint64_t>self.device << 40 | block
        cdef int at
        for at in range(self.pin_count):
            if self.pins[at].first <= block < self.pins[at].end:
                return word | PINNED
        return word

    # Writes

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
            self.append_blocks(request, request.buffer, request.start, 0xff, 0xff)
            return True
        patch = self.new_patch(request.offset, request.length, request.buffer, request.start, self.index)
        patch.listener, request.fetch = request, patch
        patch.send(READ)
        return True

    cdef bint can_append(self, Request request) except -1:
        cdef int lane = FIRST_WRITE_LANE + self.device % self.index.write_lanes
        return self.index.can_append(lane, request.end_block - request.first)

    cdef int patched(self, Request request) except -1:
        cdef Patch patch = <Patch>request.fetch
        request.fetch = None
        if patch.error or self.index is None or not self.can_append(request):
            self.writers.release(request.first, request.end_block)
            return request.stall(ORDINARY)
        return self.append_blocks(request, patch.buffer, patch.start, patch.first_sectors, patch.last_sectors)

    cdef int append_blocks(self, Request request, Buffer buffer, size_t start, uint8_t head, uint8_t tail) except -1:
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
            patch.want_rest(<uint64_t>self.device << 40 | offset // BLOCK)
        return patch

    def patch(self, uint64_t offset, size_t length, Buffer source not None, size_t start, Index index):
        """Without an index, it ends at once, and has only the sectors that the write covers whole."""
        cdef Patch patch = self.new_patch(offset, length, source, start, index)
        patch.send(READ)
        return patch

    cpdef Append prepare_write(
        self, Buffer buffer, size_t start, uint64_t first, uint32_t count, Purpose purpose,
        uint8_t first_sectors=0xff, uint8_t last_sectors=0xff,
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
                block.word &= ~ALL_SECTORS | <uint64_t>first_sectors << 48
            if at == count - 1:
                block.word &= ~ALL_SECTORS | <uint64_t>last_sectors << 48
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
                block.lane = FIRST_WRITE_LANE + self.device % index.write_lanes
            elif block.word & ALL_SECTORS == ALL_SECTORS:
                block.lane = PINNED_LANE if block.word & PINNED else verdict
        return append

    cpdef wrote(self):
        """Notes that the next fsync must commit all that the index has seen so far."""
        if self.index is not None:
            self.changed_at = self.index.tail.shared.head
            if self.on_dirty is not None and self.index.held[self.device].dirty_blocks:
                wake, self.on_dirty = self.on_dirty, None
                wake()

    def count_bypassed_write(self, Request request):
        cdef uint64_t block
        self.counters.bypass_write_bytes += request.length
        for block in range(request.first, request.end_block):
            if self.index is None or find(self.index, <uint64_t>self.device << 40 | block) == NO_SLOT:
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

    def cancel_fills(self, uint64_t first, uint64_t end):
        cdef Request request
        for request in self.fills:
            if request.first < end and first < request.end_block and not request.append.cancelled:
                request.append.cancelled = True
                self.counters.cache_miss_collisions += 1

    # Reads

    cdef int read(self, Request request) except -1:
        cdef size_t size = (request.end_block - request.first) * BLOCK
        request.buffer, request.start = new_buffer(size), request.offset % BLOCK
        request.parts = 1
        if self.index is None:
            if request.origin == USER:
                self.counters.block_misses += request.end_block - request.first
            self.count_read(request, 0, True)
            self.read_backing(request, request.first, request.end_block, request.buffer, 0)
        else:
            if self.look_up(request) < request.length:
                self.read_misses(request)
            request.parts += 1
            request.fetch.send(READ)
        return self.part_read(request)

    cdef uint64_t look_up(self, Request request) except? 0:
        """Sorts the blocks into those to fetch and those to fill. Returns the bytes that hit."""
        cdef Index index = self.index
        cdef Fetch fetch = Fetch.__new__(Fetch)
        cdef bint bypassed = self.route(request) == BYPASS
        cdef bint learning = not bypassed and request.origin == USER
        cdef uint32_t at, slot, count = request.end_block - request.first
        cdef uint64_t word, begin, end, hit_bytes = 0, key = <uint64_t>self.device << 40 | request.first
        cdef int verdict
        cdef Block* fill
        fetch.prepare(index, request.buffer, 0, count)
        fetch.listener, request.fetch = request, fetch
        for at in range(count):
            slot = find(index, key + at)
            word = index.words[slot] if slot != NO_SLOT else 0
            begin = request.start if at == 0 else 0
            end = min(request.start + request.length - <uint64_t>at * BLOCK, <uint64_t>BLOCK)
            if word and learning and not word & LOST:
                index.policy.hit(slot, hit_bytes == 0)
            if not sectors_of(begin, end) & ~word:
                fetch.want(at, slot)
                hit_bytes += end - begin
                continue
            self.counters.block_misses += request.origin == USER
            if word & (DIRTY | LOST):
                fetch.want(at, slot)
                fetch.blocks[at].verdict = NEEDS_UNDERLAY
            elif not bypassed:
                verdict = index.policy.miss(key + at, False) if learning and not word else 0
                word = self.word_for(request.first + at)
                if verdict == DECLINE and not word & PINNED:
                    continue
                if request.append is None:
                    request.append = Append.__new__(Append)
                    request.append.prepare(index, request.buffer, 0, count)
                    request.append.purpose = FILL
                fill = &request.append.blocks[at]
                fill.word, fill.verdict = word, max(verdict, 0)
                fill.lane = PINNED_LANE if word & PINNED else verdict
        self.count_read(request, hit_bytes, bypassed)
        return hit_bytes

    cdef void count_read(self, Request request, uint64_t hit_bytes, bint bypassed) noexcept:
        cdef Counters* counters = self.counters
        cdef bint hit = hit_bytes == request.length
        if request.origin != USER:
            return
        counters.hit_bytes += hit_bytes
        if bypassed:
            counters.bypass_bytes += request.length - hit_bytes
            counters.cache_bypass_hits += hit
            counters.cache_bypass_misses += not hit
        else:
            counters.miss_bytes += request.length - hit_bytes
            counters.cache_hits += hit
            counters.cache_misses += not hit

    cdef int read_misses(self, Request request) except -1:
        cdef Block* blocks = request.fetch.blocks
        cdef uint32_t run, at = 0, count = request.fetch.count
        cdef uint64_t first = request.first
        if request.append is not None:
            self.fills[request] = None
            if self.fills_barred or self.backing_writers.overlaps(first, request.end_block):
                self.cancel_fills(first, request.end_block)
        while at < count:
            run = at
            at += 1
            if blocks[run].slot == NO_SLOT:
                while at < count and blocks[at].slot == NO_SLOT:
                    at += 1
                self.read_backing(request, first + run, first + at, request.buffer, <size_t>run * BLOCK)
            elif blocks[run].verdict == NEEDS_UNDERLAY:
                underlay = new_buffer(BLOCK)
                request.underlays = (request.underlays or []) + [(run, underlay)]
                self.read_backing(request, first + run, first + at, underlay, 0)
        return 0

    cdef int read_backing(self, Request request, uint64_t first, uint64_t end, Buffer into, size_t start) except -1:
        cdef BackingRead io = BackingRead.__new__(BackingRead)
        io.op, io.offset, io.buffer, io.start, io.request = READ, first * BLOCK, into, start, request
        io.length = min(end * BLOCK, self.size_bytes) - io.offset
        memset(into.data + start + io.length, 0, (end - first) * BLOCK - io.length)
        request.parts += 1
        self.backing.submit(io)
        return 0

    cdef int part_read(self, Request request) except -1:
        cdef Append append = request.append
        request.parts -= 1
        if request.parts:
            return 0
        if request.backing_error or (request.fetch is not None and request.fetch.error):
            self.unwatch(request)
            return request.stall(BAD_BACKING if request.backing_error else BAD_BLOCK)
        if request.underlays is not None:
            fill_gaps(request)
        if append is not None and append.cancelled:
            self.unwatch(request)
        elif append is not None:
            append.listener = request
            if request.origin == WARM or not append.begin():
                append.listener = None
                return request.stall(NO_ROOM)
        request.end(0)
        return 0

    cpdef unwatch(self, Request request):
        """Ends a read's fill, whether it has landed or will never begin."""
        if request.append is not None:
            request.append = None
            del self.fills[request]


cdef int fill_gaps(Request request) except -1:
    """Completes partly written blocks with the backing device's sectors."""
    cdef Buffer underlay
    cdef size_t at, sector
    for at, underlay in request.underlays:
        for sector in range(BLOCK // SECTOR):
            if not request.fetch.blocks[at].word >> (48 + sector) & 1:
                memcpy(request.buffer.data + at * BLOCK + sector * SECTOR, underlay.data + sector * SECTOR, SECTOR)
    return 0
