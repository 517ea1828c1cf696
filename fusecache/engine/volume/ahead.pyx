"""Gets from the backing device what reads have missed, and in the same read what is likely to be next.

A block on probation, or in a window under way that is not STALE, equals the backing device. For a write there
holds `backing_writers` from before it calls `forget` until it has ended, and a loss of writes forgets all.
Writes to an uncached image do neither, so nothing is read ahead for one.
"""

cimport cython
from libc.string cimport memcpy, memset

from fusecache.devices.core cimport READ, new_buffer
from fusecache.engine.volume.probation cimport FRAMES
from fusecache.engine.volume.request cimport USER
from fusecache.engine.volume.router cimport NONE
from fusecache.policy.base cimport BLOCK_MASK, NO_SLOT, make_key
from fusecache.store.buckets cimport BLOCK
from fusecache.store.entries cimport find

cdef enum:  # a block in a window
    SPARE
    ASKED
    STALE

cdef enum:
    MOST_ARRIVING = FRAMES // 2  # blocks, in the whole pool
    MOST_UNREADABLE = 32


@cython.final
cdef class Part(Io):
    """Neighbouring blocks that one request needs of the backing device."""

    cdef Ahead volume
    cdef Request request
    cdef uint64_t first, end

    cpdef complete(self, int error):
        self.volume.ended(self, error)
        self.request.backing_error = self.request.backing_error or error
        self.volume.part_read(self.request)


cdef class Window(Io):
    """A read of more than was asked for, into a buffer of its own."""

    cdef uint32_t join(self, Io part) except? 0:
        """Returns how many spare blocks the part takes."""
        cdef Part joining = <Part>part
        cdef uint64_t block
        cdef uint32_t taken = 0
        self.parts.append(part)
        for block in range(joining.first, joining.end):
            if self.states[block - self.first] == SPARE and is_used_up(joining.request, block):
                self.states[block - self.first] = ASKED
                taken += 1
        return taken

    cpdef complete(self, int error):
        self.volume.ended(self, error)
        self.volume.window_read(self, error)


cdef inline bint is_used_up(Request request, uint64_t block) noexcept:
    """The next read may need the rest of a block in which this one ends, unless the cache is getting it."""
    if (block + 1) * BLOCK <= request.offset + request.length:
        return True
    return request.append is not None and request.append.blocks[block - request.first].word != 0


cdef void aim(Io io, uint64_t first, uint64_t end, Buffer into, size_t start, uint64_t size_bytes) noexcept:
    """The device's last block may be short, and is padded with zeros."""
    io.op, io.offset, io.buffer, io.start = READ, first * BLOCK, into, start
    io.length = min(end * BLOCK, size_bytes) - io.offset
    memset(into.data + start + io.length, 0, (end - first) * BLOCK - io.length)


cdef class Ahead(Router):
    def __cinit__(self):
        self.planner, self.windows, self.unreadable = Planner(), [], []

    def use_probation(self, Probation probation not None):
        self.probation = probation
        self.forget(0, BLOCK_MASK)  # what the last device with this number has left

    @property
    def readahead_wasted_bytes(self):
        """What was read ahead, and has gone without being asked for."""
        cdef uint64_t held = 0 if self.probation is None else self.probation.held[self.device_id]
        return self.counters.readahead_bytes - self.counters.readahead_used_bytes - held * BLOCK

    cdef bint reads_ahead(self, Request request) noexcept:
        return (
            request.origin == USER
            and self.planner.most_bytes >= BLOCK
            and self.index is not None
            and self.mode != NONE
            and self.probation is not None
        )

    cdef int notice_losses(self) except -1:
        losses = self.backing.all_losses()
        if losses != self.losses:
            self.losses = losses
            self.forget(0, BLOCK_MASK)
        return 0

    cdef int forget(self, uint64_t first, uint64_t end) except -1:
        cdef Window window
        cdef uint64_t block
        if self.probation is not None and first < end:
            self.probation.drop(make_key(self.device_id, first), min(end, BLOCK_MASK + 1) - first)
        for window in self.windows:
            for block in range(max(first, window.first), min(end, window.end)):
                window.states[block - window.first] = STALE
        return 0

    cdef Io part(self, Request request, uint64_t first, uint64_t end, Buffer into, size_t start):
        """The request waits for it from now on."""
        cdef Part part = Part.__new__(Part)
        aim(part, first, end, into, start, self.size_bytes)
        part.volume, part.request, part.first, part.end = self, request, first, end
        request.parts += 1
        return part

    cdef int send(self, Io io) except -1:
        cdef bint continues = io.offset == self.read_end and self.counters.backing_reads
        self.counters.backing_reads += 1
        self.counters.backing_read_seeks += not continues
        self.read_end = io.offset + io.length
        if self.timed is None:
            self.timed, self.timed_since, self.timed_continues = io, self.progress(), continues
        self.backing.submit(io)
        return 0

    cdef int ended(self, Io io, int error) except -1:
        self.reads_ended += 1
        if io is not self.timed:
            return 0
        cdef Progress now = self.progress(), then = self.timed_since
        self.timed = None
        if not error:
            self.planner.cost.note(
                <double>(now.moved_bytes - then.moved_bytes) / BLOCK,
                now.seconds - then.seconds,
                now.transfers - then.transfers,
                self.timed_continues,
            )
        return 0

    cdef Progress progress(self) except *:
        return Progress(
            self.backing.now(),
            self.reads_ended + self.backing.writes_ended,
            self.backing.read_bytes + self.backing.written_bytes,
        )

    cdef int supply(
        self, Request request, uint64_t first, uint64_t end, Buffer into, size_t start, list unread
    ) except -1:
        """Takes these blocks from probation or windows under way. Adds parts for the rest to `unread`."""
        cdef uint64_t stop, key = make_key(self.device_id, 0)
        cdef Window window
        while first < end:
            frame, stop = self.probation.find(key + first), first + 1
            if frame:
                if self.backing.holds_data:
                    memcpy(into.data + start, self.probation.data_of(frame), BLOCK)
                self.probation.idle_seconds = 0
                if is_used_up(request, first):
                    self.probation.remove(frame)
                    self.counters.readahead_used_bytes += BLOCK
            else:
                window = self.window_with(first)
                while stop < end and not self.probation.find(key + stop) and self.window_with(stop) is window:
                    stop += 1
                part = self.part(request, first, stop, into, start)
                if window is None:
                    unread.append(part)
                else:
                    window.claimed_blocks += window.join(part)
            start, first = start + (stop - first) * BLOCK, stop
        return 0

    cdef Window window_with(self, uint64_t block):
        cdef Window window
        for window in self.windows:
            if window.first <= block < window.end and window.states[block - window.first] != STALE:
                return window
        return None

    cdef Keys keys(self, uint64_t first, uint64_t end) noexcept:
        return Keys(make_key(self.device_id, 0) + first, make_key(self.device_id, 0) + end)

    cdef int read_rest(self, Request request, uint64_t first, uint64_t end, list unread) except -1:
        """Learns from a miss of these blocks, and reads the parts of it that were not at hand."""
        cdef Part part
        cdef Keys wanted, asked = self.keys(request.first, request.end_block)
        self.planner.miss(asked, self.keys(first, end), self.probation.shadows)
        if not unread:
            wanted = self.planner.next_window()
            if wanted.first < wanted.end:
                self.open_window(wanted, Keys(wanted.first, wanted.first), unread)
            return 0
        cdef Keys needed = self.keys((<Part>unread[0]).first, (<Part>unread[len(unread) - 1]).end)
        cdef uint64_t gap_blocks = needed.end - needed.first
        for part in unread:
            gap_blocks -= part.end - part.first
        if self.planner.bridges(gap_blocks, len(unread) - 1):
            wanted = self.planner.widen(needed, gap_blocks, self.keys(0, self.read_end // BLOCK).end)
            if self.open_window(wanted, needed, unread):
                return 0
        for part in unread:
            self.send(part)
        return 0

    cdef Span trimmed(self, Keys wanted, Keys needed) except *:
        """The device's blocks, without those at the edges that are in memory, cached or on their way."""
        cdef uint64_t base = make_key(self.device_id, 0)
        cdef uint64_t first = wanted.first - base
        cdef uint64_t end = min(wanted.end - base, (self.size_bytes + BLOCK - 1) // BLOCK)
        while end > needed.end - base and self.is_at_hand(end - 1):
            end -= 1
        if first != self.read_end // BLOCK:
            while first < needed.first - base and self.is_at_hand(first):
                first += 1
        return Span(first, max(first, end))

    cdef bint is_at_hand(self, uint64_t block) except -1:
        cdef uint64_t key = make_key(self.device_id, block)
        if self.probation.find(key) or find(self.index, key) != NO_SLOT:
            return True
        return self.window_with(block) is not None

    cdef bint open_window(self, Keys wanted, Keys needed, list parts) except -1:
        """Says whether it has. A device in trouble is asked for no more than is needed."""
        cdef Span span = self.trimmed(wanted, needed)
        cdef uint64_t block, blocks = span.end - span.first
        cdef Window window
        if (
            (blocks == needed.end - needed.first and len(parts) <= 1)
            or self.fills_barred
            or self.backing.errors_in_a_row
            or self.probation.arriving_blocks + blocks > MOST_ARRIVING
        ):
            return False
        for first, end in self.unreadable:
            if first < span.end and span.first < end:
                return False
        try:
            self.probation.wake()
            window = Window.__new__(Window)
            aim(window, span.first, span.end, new_buffer(blocks * BLOCK), 0, self.size_bytes)
        except MemoryError:
            return False
        window.volume, window.first, window.end = self, span.first, span.end
        window.states, window.parts, window.extra_blocks = bytearray(blocks), [], blocks
        for part in parts:
            window.extra_blocks -= window.join(part)
        if self.backing_writers.overlaps(span.first, span.end):
            for block in range(span.first, span.end):
                if self.backing_writers.overlaps(block, block + 1):
                    window.states[block - span.first] = STALE
        self.probation.arriving_blocks += blocks
        self.windows.append(window)
        self.planner.reading(self.keys(span.first, span.end))
        self.send(window)
        return True

    cdef int window_read(self, Window window, int error) except -1:
        cdef uint64_t at, key = make_key(self.device_id, window.first)
        cdef char* data = window.buffer.data
        cdef char* frame
        cdef Part part
        self.notice_losses()
        self.windows.remove(window)
        self.probation.arriving_blocks -= window.end - window.first
        if error:
            # The fault may lie in a block that nobody wants, and a drive can take seconds over each attempt.
            self.unreadable = [(window.first, window.end), *self.unreadable[:MOST_UNREADABLE - 1]]
            for part in window.parts:
                self.send(part)
            return 0
        self.counters.cache_readaheads += 1
        self.counters.readahead_bytes += <uint64_t>window.extra_blocks * BLOCK
        self.counters.readahead_used_bytes += <uint64_t>window.claimed_blocks * BLOCK
        for at in range(window.end - window.first):
            if window.states[at] == SPARE:  # even if it is cached, which it may no longer be when asked for
                frame = self.probation.admit(key + at)
                if self.backing.holds_data:
                    memcpy(frame, data + at * BLOCK, BLOCK)
        for part in window.parts:
            if self.backing.holds_data:
                memcpy(part.buffer.data + part.start, data + (part.offset - window.offset), part.length)
            self.part_read(part.request)
        return 0
