"""Reads of an image: what hits comes from the cache, and what misses from the backing device into it.

A read takes no lock: it sees the index at one instant. A write to the backing device cancels the fills that
overlap it, so a clean block always equals the backing device.
"""

from libc.string cimport memcpy

from fusecache.devices.core cimport READ, Buffer, new_buffer
from fusecache.engine.volume.request cimport BAD_BACKING, BAD_BLOCK, NO_ROOM, USER, WARM, Counters
from fusecache.engine.volume.router cimport BYPASS, CACHE
from fusecache.policy.base cimport DECLINE, DIRTY, LOST, NO_SLOT, PINNED, make_key, sector_bits, sectors_of
from fusecache.store.buckets cimport BLOCK, PINNED_LANE, SECTOR
from fusecache.store.entries cimport find
from fusecache.store.gather cimport gathered
from fusecache.store.index cimport Index
from fusecache.store.transfer cimport FILL, Block, Fetch

cdef enum:  # a fetched block's verdict
    NEEDS_UNDERLAY = 1  # it is dirty, but lacks sectors that are asked for
    BORROWED = 2        # it has no slot yet, and was copied from a fill
    SHUNNED = 3         # it is cached, on a device that is congested


cdef inline uint64_t bits_touched(uint64_t start, uint64_t end) noexcept:
    """The bits of a word for the sectors that bytes `start` up to `end` of a block touch."""
    return sector_bits((1U << (end + SECTOR - 1) // SECTOR) - (1U << start // SECTOR))


cdef inline bint is_missing(Block* block) noexcept:
    return block.slot == NO_SLOT and block.verdict != BORROWED


cdef class Reader(Ahead):
    def __cinit__(self):
        self.fills = {}

    def cancel_fills(self, uint64_t first, uint64_t end):
        """Nothing that has been read of these blocks so far is cached, or serves a later read."""
        self.forget(first, end)
        self.cancel_appends(first, end)

    cpdef cancel_appends(self, uint64_t first, uint64_t end):
        cdef Request request
        for request in self.fills:
            if request.first < end and first < request.end_block and not request.append.cancelled:
                request.append.cancelled = True
                self.counters.cache_miss_collisions += 1

    cdef int read(self, Request request) except -1:
        cdef size_t size = (request.end_block - request.first) * BLOCK
        request.buffer, request.start = new_buffer(size), request.offset % BLOCK
        request.parts = 1
        if self.index is None:
            if request.origin == USER:
                self.counters.block_misses += request.end_block - request.first
            self.count_read(request, 0, True)
            self.send(self.part(request, request.first, request.end_block, request.buffer, 0))
        else:
            if self.look_up(request) < request.length:
                self.read_misses(request)
            elif request.origin == USER:
                self.planner.hit(self.keys(request.first, request.end_block))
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
        cdef uint64_t word, begin, end, hit_bytes = 0, key = make_key(self.device_id, request.first)
        cdef int verdict
        cdef Block* fill
        fetch.prepare(index, request.buffer, 0, count)
        fetch.listener, request.fetch = request, fetch
        for at in range(count):
            slot = find(index, key + at)
            word = index.words[slot] if slot != NO_SLOT else 0
            begin = request.start if at == 0 else 0
            end = min(request.start + request.length - <uint64_t>at * BLOCK, <uint64_t>BLOCK)
            if word and bypassed and self.shuns(request, slot):
                word, fetch.blocks[at].verdict = 0, SHUNNED
            if word and learning and not word & LOST:
                index.policy.hit(slot, hit_bytes == 0)
            if not bits_touched(begin, end) & ~word:
                fetch.want(at, slot)
                hit_bytes += end - begin
                continue
            if learning and not word and self.borrow(request, at):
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

    cdef bint borrow(self, Request request, uint32_t at) noexcept:
        """Takes an uncached block from the latest fill, which is as good as cached unless it is cancelled.

        A miss is answered before its fill lands, and the next read often begins in the same block.
        """
        cdef uint64_t block = request.first + at, there
        if self.latest_fill is None or not self.latest_fill.first <= block < self.latest_fill.end_block:
            return False
        there = block - self.latest_fill.first
        cdef Append fill = self.latest_fill.append
        if fill.cancelled or not fill.blocks[there].word:
            return False
        memcpy(request.buffer.data + <size_t>at * BLOCK, fill.buffer.data + there * BLOCK, BLOCK)
        request.fetch.blocks[at].verdict = BORROWED
        return True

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
        cdef uint32_t run, at = 0, count = request.fetch.count, lowest = count, highest = 0
        cdef uint64_t first = request.first
        cdef bint ahead = self.reads_ahead(request)
        cdef list unread = []
        cdef Buffer into
        cdef size_t start
        if request.append is not None:
            self.fills[request] = None
            if self.fills_barred or self.backing_writers.overlaps(first, request.end_block):
                self.cancel_appends(first, request.end_block)
        if ahead:
            self.notice_losses()
        while at < count:
            run = at
            at += 1
            if is_missing(&blocks[run]):
                while at < count and is_missing(&blocks[at]):
                    at += 1
                into, start = request.buffer, <size_t>run * BLOCK
            elif blocks[run].verdict == NEEDS_UNDERLAY:
                into, start = new_buffer(BLOCK), 0
                request.underlays = (request.underlays or []) + [(run, into)]
            else:
                continue
            lowest, highest = min(lowest, run), at
            if ahead:
                self.supply(request, first + run, first + at, into, start, unread)
            else:
                self.send(self.part(request, first + run, first + at, into, start))
        return self.read_rest(request, first + lowest, first + highest, unread) if ahead else 0

    cdef int part_read(self, Request request) except -1:
        cdef Append append = request.append
        request.parts -= 1
        if request.parts:
            return 0
        if request.backing_error or (request.fetch is not None and request.fetch.error):
            self.unwatch(request)
            if request.backing_error and not has_shunned(request):
                return request.stall(BAD_BACKING)
            return request.stall(BAD_BLOCK)
        if request.fetch is not None and request.fetch.buffer is not request.buffer:
            follow_fetch(request)
        if request.underlays is not None:
            fill_gaps(request)
        if append is not None and append.cancelled:
            self.unwatch(request)
        elif append is not None:
            append.listener = self.latest_fill = request
            if request.origin == WARM or not append.begin():
                append.listener = None
                return request.stall(NO_ROOM)
        request.end(0)
        return 0 if request.fetch is None or request.underlays else self.gather(request)

    cdef int gather(self, Request request) except -1:
        """After the answer to a hit: one copy at a time, and none where a miss would not have been cached."""
        cdef Append copy
        if request.origin != USER or request.fetch.index is not self.index or self.route(request) != CACHE:
            return 0
        if self.gathering is not None and not self.gathering.ended:
            return 0
        copy = gathered(request.fetch, not self.drains and self.index.in_use() < self.free_run_percent)
        self.gathering = copy if copy is not None and copy.begin() and not copy.ended else None
        return 0

    def note_drain(self, int change):
        """A block that moves while it is written home stays dirty, so a drain gathers nothing dirty."""
        self.drains += change
        if self.gathering is not None:
            self.gathering.cancelled, self.gathering = True, None

    cpdef unwatch(self, Request request):
        """Ends a read's fill, whether it has landed or will never begin."""
        if request.append is not None:
            request.append = None
            del self.fills[request]
        if request is self.latest_fill:
            self.latest_fill = None


cdef bint has_shunned(Request request) noexcept:
    """Such a read deserves a second try, which takes from the cache all that it has."""
    cdef uint32_t at
    for at in range(0 if request.fetch is None else request.fetch.count):
        if request.fetch.blocks[at].verdict == SHUNNED:
            return True
    return False


cdef void follow_fetch(Request request) noexcept:
    """Its fetch has moved to another buffer, which lacks what came from elsewhere."""
    cdef Buffer moved = request.fetch.buffer
    cdef size_t at
    for at in range(request.fetch.count):
        if request.fetch.blocks[at].slot == NO_SLOT:
            memcpy(moved.data + at * BLOCK, request.buffer.data + at * BLOCK, BLOCK)
    request.buffer = moved
    if request.append is not None:
        request.append.buffer = moved


cdef int fill_gaps(Request request) except -1:
    """Completes partly written blocks with the backing device's sectors."""
    cdef Buffer underlay
    cdef size_t at, sector, start
    for at, underlay in request.underlays:
        for sector in range(BLOCK // SECTOR):
            if not sectors_of(request.fetch.blocks[at].word) >> sector & 1:
                start = sector * SECTOR
                memcpy(request.buffer.data + at * BLOCK + start, underlay.data + start, SECTOR)
    return 0
