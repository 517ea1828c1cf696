"""Moves blocks between a buffer and their slots. All cached data passes through here, and is checksummed."""

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.errno cimport EBADMSG, ENODATA, EROFS
from libc.string cimport memcpy, memset

from fusecache.devices.core cimport READ, WRITE, Io, new_buffer
from fusecache.devices.guard cimport Guard
from fusecache.devices.writebuffer cimport WriteBuffer
from fusecache.policy.base cimport (
    ALL_SECTORS, DECLINE, DIRTY, DIRTY_LANE, KEY_MASK, LOST, NO_SLOT, PINNED, POLICY_LANES, REWRITE, TWIN,
    device_of,
)
from fusecache.store.buckets cimport BLOCK, FIRST_WRITE_LANE, PACKING_LANE, PINNED_LANE
from fusecache.store.checksum cimport hash_block
from fusecache.store.entries cimport find, other_copy

import numpy as np


cdef class Listener:
    cdef int transferred(self, Transfer transfer) except -1:
        raise NotImplementedError


@cython.final
cdef class Piece(Io):
    """A run of neighbouring slots."""

    cdef Transfer transfer
    cdef uint32_t first
    cdef int cache
    cdef Guard device
    cdef double due
    cdef bint has_ended
    cdef Io held  # in the write buffer, if the transfer has gone on without it

    cpdef complete(self, int error):
        """A run that cannot be read is tried again block by block, so that one bad spot fails alone."""
        cdef uint32_t at
        self.transfer.index.congestion.ended(
            self.cache, self.op == WRITE, self.length, self.due, self.device.now()
        )
        self.has_ended = True
        if self.held is not None:
            return self.held.complete(error)
        self.transfer.may_land_late |= error and self.op == READ
        for at in range(self.first, self.first + (self.length // BLOCK if error else 0)):
            if self.op == READ and self.length > BLOCK:
                send_piece(self.transfer, READ, at, 1, self.transfer.blocks[at].slot)
            else:
                self.transfer.blocks[at].error = error
        self.transfer.piece_ended()


cdef int send_piece(Transfer transfer, Op op, uint32_t first, uint32_t count, uint32_t slot) except -1:
    cdef int cache = transfer.index.cache_of[slot >> transfer.index.bucket_shift]
    cdef Guard device = <Guard>transfer.index.devices[cache]
    cdef Piece piece = Piece.__new__(Piece)
    piece.op, piece.offset = op, transfer.index.slot_base[cache] + <uint64_t>slot * BLOCK
    piece.length = <uint64_t>count * BLOCK
    piece.buffer, piece.start = transfer.buffer, transfer.start + <size_t>first * BLOCK
    piece.transfer, piece.first, piece.cache, piece.device = transfer, first, cache, device
    piece.due = transfer.index.congestion.began(cache, op == WRITE, piece.length, device.now())
    transfer.pieces += 1
    if op == WRITE:
        device.data_bytes += piece.length
    device.submit(piece)
    if transfer.is_buffered and not piece.has_ended and device.write_buffer is not None:
        piece.held = (<WriteBuffer>device.write_buffer).hold(piece)
        transfer.pieces -= piece.held is not None
    return 0


cdef inline uint32_t slot_at(Transfer transfer, uint32_t at, bint of_twin) noexcept:
    return transfer.twins[at].slot if of_twin else transfer.blocks[at].slot


cdef inline void let_go(Index index, uint32_t slot) noexcept:
    if slot != NO_SLOT:
        index.busy[slot >> index.bucket_shift] -= 1
        index.retire_if_empty(slot >> index.bucket_shift)


cdef inline bint has_failed(Index index, uint32_t slot) noexcept:
    return slot != NO_SLOT and (<Guard>index.devices[index.cache_of[slot >> index.bucket_shift]]).read_only


cdef class Transfer:
    """Block i of the buffer belongs to `blocks[i]`. The slots' buckets are held busy until the end.

    After a failed read it goes on in a copy of the buffer, which that read can no longer change.
    """

    cdef int prepare(self, Index index, Buffer buffer, size_t start, uint32_t count) except -1:
        cdef uint32_t at
        if start + <size_t>count * BLOCK > buffer.size:
            raise ValueError("the blocks do not fit their buffer")
        self.blocks = <Block*>PyMem_Malloc(count * sizeof(Block))
        if self.blocks == NULL:
            raise MemoryError
        self.index, self.buffer, self.start, self.count = index, buffer, start, count
        for at in range(count):
            self.blocks[at] = Block(0, NO_SLOT, 0, NO_SLOT, DECLINE, 0, 0)
        return 0

    def __dealloc__(self):
        PyMem_Free(self.blocks)
        PyMem_Free(self.twins)

    cdef bint make_twins(self) noexcept:
        """False for lack of memory."""
        cdef uint32_t at
        if self.twins == NULL:
            self.twins = <Twin*>PyMem_Malloc(self.count * sizeof(Twin))
            for at in range(0 if self.twins == NULL else self.count):
                self.twins[at] = Twin(NO_SLOT, 0)
        return self.twins != NULL

    cdef int send(self, Op op) except -1:
        self.pieces = 1
        self.send_runs(op, False)
        if self.twins != NULL and op == WRITE:
            self.send_runs(op, True)
        return self.piece_ended()

    cdef int send_runs(self, Op op, bint to_twins) except -1:
        cdef Index index = self.index
        cdef uint32_t first, slot, at = 0
        cdef int cache
        while at < self.count:
            first, slot = at, slot_at(self, at, to_twins)
            at += 1
            if slot == NO_SLOT or self.blocks[first].error:
                continue
            cache = index.cache_of[slot >> index.bucket_shift]
            while (
                at < self.count
                and slot_at(self, at, to_twins) == slot + (at - first)
                and index.cache_of[slot_at(self, at, to_twins) >> index.bucket_shift] == cache
            ):
                at += 1
            send_piece(self, op, first, at - first, slot)
        return 0

    cdef int piece_ended(self) except -1:
        cdef uint32_t at
        cdef Listener listener = self.listener
        self.pieces -= 1
        if self.pieces:
            return 0
        if self.may_land_late:
            left, self.buffer, self.may_land_late = self.buffer, new_buffer(self.buffer.size), False
            memcpy(self.buffer.data, left.data, left.size)
        if self.review():
            return 0
        self.conclude()
        for at in range(self.count):
            self.error = self.error or self.blocks[at].error
            let_go(self.index, self.blocks[at].slot)
            if self.twins != NULL:
                let_go(self.index, self.twins[at].slot)
        self.ended, self.listener = True, None
        if listener is not None:
            listener.transferred(self)
        elif self.waiter is not None:
            self.waiter.wake()
        return 0

    cdef int review(self) except -1:
        """When all pieces have ended. Returns whether it has sent more, whose end then is the transfer's."""
        return False

    cdef void conclude(self) noexcept:
        pass

    async def wait(self):
        if not self.ended:
            self.waiter = Waiter.__new__(Waiter)
            await self.waiter.wait()

    def failures(self):
        """(position in the buffer, slot, word, errno) of each block that failed."""
        return [
            (at, self.blocks[at].slot, self.blocks[at].word, self.blocks[at].error)
            for at in range(self.count)
            if self.blocks[at].error
        ]


cdef class Fetch(Transfer):
    """Reads slots as they are now. A wrong checksum gives EBADMSG, and a lost block ENODATA.

    A dirty block that fails is read from its twin, unless the point is to test the slots themselves.
    """

    def __init__(self, Index index not None, const uint32_t[::1] slots not None, bint spurns_twins=False):
        cdef uint32_t at
        self.spurns_twins = spurns_twins
        self.prepare(index, new_buffer(slots.shape[0] * BLOCK), 0, slots.shape[0])
        for at in range(self.count):
            if slots[at] != NO_SLOT and index.words[slots[at]]:
                self.want(at, slots[at])
        self.send(READ)

    cdef void want(self, uint32_t at, uint32_t slot) noexcept:
        cdef Block* block = &self.blocks[at]
        cdef uint32_t twin
        block.slot, block.word, block.checksum = slot, self.index.words[slot], self.index.checksums[slot]
        block.error = ENODATA if block.word & LOST else 0
        self.index.busy[slot >> self.index.bucket_shift] += 1
        # The twin is held from now on, as the block may be replaced before its read has failed.
        twin = other_copy(self.index, block.word) if block.word & DIRTY and not self.spurns_twins else NO_SLOT
        if twin != NO_SLOT and self.make_twins():
            self.twins[at].slot = twin
            self.index.busy[twin >> self.index.bucket_shift] += 1

    cdef int review(self) except -1:
        cdef uint32_t at
        cdef Block* block
        cdef char* data = self.buffer.data + self.start
        if self.index is None or not self.index.checksummed:
            return False
        for at in range(self.count):
            block = &self.blocks[at]
            if block.slot != NO_SLOT and not block.error:
                if hash_block(data + <size_t>at * BLOCK, block.word & KEY_MASK) != block.checksum:
                    block.error = EBADMSG
        if self.twins == NULL:
            return False
        if not self.has_tried_twins:
            return self.try_twins()
        for at in range(self.count):
            if self.twins[at].first_error and not self.blocks[at].error:
                self.index.on_bad_copy(self.blocks[at].slot, self.twins[at].first_error)
        return False

    cdef int try_twins(self) except -1:
        cdef uint32_t at
        self.pieces = 1
        for at in range(self.count):
            if self.blocks[at].error and self.twins[at].slot != NO_SLOT:
                self.has_tried_twins = True
                self.twins[at].first_error, self.blocks[at].error = self.blocks[at].error, 0
                send_piece(self, READ, at, 1, self.twins[at].slot)
        if not self.has_tried_twins:
            return False
        self.piece_ended()
        return True


cdef class Append(Transfer):
    """Writes blocks to new slots, and enters each in the index once its data is written or buffered.

    A block in a paired lane is written twice, and fails if either write does.
    """

    cpdef bint begin(self) except -1:
        """Starts, unless buckets or room in the tail are short; then it can be tried again."""
        cdef Index index = self.index
        cdef uint32_t wanted[FIRST_WRITE_LANE + 1]
        cdef uint32_t at, spare = 0 if self.purpose == COPY else index.spare_buckets
        cdef int lane, write_lane = FIRST_WRITE_LANE
        cdef Block* block
        memset(wanted, 0, sizeof(wanted))
        for at in range(self.count):
            lane = self.blocks[at].lane
            if lane != DECLINE:
                wanted[min(lane, <int>FIRST_WRITE_LANE)] += 1
                write_lane = max(write_lane, lane)
        cdef bint paired = index.paired and (wanted[PACKING_LANE] or wanted[FIRST_WRITE_LANE])
        self.buckets_needed = index.buckets_for(write_lane, wanted[FIRST_WRITE_LANE])
        for lane in range(FIRST_WRITE_LANE):
            self.buckets_needed += index.buckets_for(lane, wanted[lane])
        if self.buckets_needed:
            self.buckets_needed += spare
        # Any bucket that is taken may cost a pair.
        self.pairs_needed = self.buckets_needed if paired else 0
        if self.buckets_needed > index.free_buckets or not index.tail.has_room(2 * self.count):
            return False
        if paired and self.pairs_needed > index.free_pairs():
            return False
        if paired and not self.make_twins():
            raise MemoryError
        index.tail.reserved += 2 * self.count
        for at in range(self.count):
            block = &self.blocks[at]
            if block.lane != DECLINE:
                if paired and block.lane >= PACKING_LANE:
                    self.twins[at].slot = index.allocate_twin(block.lane)
                block.slot = index.allocate(block.lane)
                if index.checksummed and self.purpose != COPY:
                    block.checksum = hash_block(
                        self.buffer.data + self.start + <size_t>at * BLOCK, block.word & KEY_MASK
                    )
        self.is_buffered = self.purpose == DIRTY_WRITE
        self.send(WRITE)
        return True

    cdef void conclude(self) noexcept:
        cdef uint32_t at
        self.index.tail.reserved -= 2 * self.count
        if not self.cancelled:
            for at in range(self.count):
                # A clean write's word is 0 too, if it covers no whole sector of block 0 of device 0.
                if self.blocks[at].word or self.purpose == CLEAN_WRITE:
                    self.land(&self.blocks[at], NO_SLOT if self.twins == NULL else self.twins[at].slot)

    cdef void land(self, Block* block, uint32_t twin) noexcept:
        cdef Index index = self.index
        cdef uint32_t old = find(index, block.word & KEY_MASK)
        cdef int verdict = block.verdict
        if block.slot != NO_SLOT:
            if index.tail.stopped or has_failed(index, block.slot) or has_failed(index, twin):
                block.error = EROFS  # the log or a device has failed meanwhile: no flush will cover it
            elif index.mirrors and twin == NO_SLOT and self.purpose == DIRTY_WRITE:
                block.error = EROFS
        if block.slot == NO_SLOT or block.error:
            if self.purpose == CLEAN_WRITE and old != NO_SLOT:
                index.drop(old, False)
            return
        if self.purpose == COPY:
            index.copied_blocks += 1
            # Only reclaim holds the source's bucket, so the same slot may have new data by now.
            unchanged = old == block.source and index.checksums[old] == block.checksum
            if not unchanged or index.scans[device_of(block.word)]:
                return
            if twin != NO_SLOT or not (index.paired and index.words[old] & DIRTY):
                index.place(block.slot, index.words[old], block.checksum, old, verdict, twin)
            return
        index.stored_blocks += 1
        if old != NO_SLOT and not index.words[old] & LOST:
            verdict = REWRITE
        if self.purpose == FILL and old != NO_SLOT:
            if index.words[old] & (DIRTY | LOST) or index.words[old] & ALL_SECTORS == ALL_SECTORS:
                return
        index.place(block.slot, block.word, block.checksum, old, verdict, twin)


def sort_out(Index index not None, uint32_t bucket, uint32_t first, uint32_t most, bint ask_policy):
    """Of `most` slots of an EMPTYING bucket from its `first` on, evicts the clean blocks not to be kept.

    Returns the slots that remain and the lane for each one's copy, or None if none remains.
    A twin moves with its block, whose slot stands for it.
    """
    cdef uint32_t slot, count = 0, start = bucket << index.bucket_shift
    cdef int lane
    cdef uint32_t[::1] slots = None
    cdef int16_t[::1] lanes = None
    for slot in range(start + first, start + min(first + most, 1U << index.bucket_shift)):
        if not index.words[slot]:
            continue
        if index.words[slot] & (DIRTY | PINNED | TWIN):
            lane = PACKING_LANE if index.words[slot] & (DIRTY | TWIN) else PINNED_LANE
        else:
            lane = index.policy.keep(slot) if ask_policy else DECLINE
        if lane == DECLINE:
            index.drop(slot, True)
            continue
        if slots is None:
            slots, lanes = np.empty(index.live[bucket], np.uint32), np.empty(index.live[bucket], np.int16)
        slots[count] = other_copy(index, index.words[slot]) if index.words[slot] & TWIN else slot
        lanes[count] = lane
        count += 1
    return (slots.base[:count], lanes.base[:count]) if count else None


def copy_of(Fetch fetch not None, const int16_t[::1] lanes not None):
    """An Append, not yet begun, that moves the soundly fetched blocks to these lanes."""
    cdef Append copy = Append.__new__(Append)
    cdef uint32_t at
    cdef Block* source
    copy.prepare(fetch.index, fetch.buffer, 0, min(fetch.count, lanes.shape[0]))
    copy.purpose = COPY
    for at in range(copy.count):
        source = &fetch.blocks[at]
        if source.slot != NO_SLOT and not source.error and 0 <= lanes[at] < FIRST_WRITE_LANE:
            copy.blocks[at] = Block(
                source.word, NO_SLOT, source.checksum, source.slot, lanes[at],
                lanes[at] if lanes[at] < POLICY_LANES else DIRTY_LANE, 0,
            )
    return copy
