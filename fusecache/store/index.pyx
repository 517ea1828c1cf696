"""The index as tasks use it: searches and changes of many slots at once."""

import numpy as np

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from fusecache.policy.base cimport (
    BLOCK_MASK, DEVICE_SHIFT, DIRTY, KEY_MASK, LOST, NO_SLOT, PINNED, SECTORS_SHIFT, TWIN, device_of,
    make_key, sectors_of,
)
from fusecache.store.buckets cimport PACKING_LANE
from fusecache.store.entries cimport find, find_copy, other_copy
from fusecache.store.tail cimport FRESH

cdef enum:
    LOOKUPS_PER_STEP = 4096
    SLOTS_PER_STEP = 1 << 17

WORD_BLOCK, WORD_KEY, WORD_DIRTY, WORD_PINNED, WORD_LOST = BLOCK_MASK, KEY_MASK, DIRTY, PINNED, LOST
WORD_DEVICE_SHIFT, WORD_SECTORS_SHIFT = DEVICE_SHIFT, SECTORS_SHIFT
WORD_TWIN, RECORD_FRESH, NOWHERE, LANE_OF_COPIES = TWIN, FRESH, NO_SLOT, PACKING_LANE


cdef class Index(Entries):
    def slot_of(self, uint8_t device, uint64_t block):
        cdef uint32_t slot = find(self, make_key(device, block))
        return None if slot == NO_SLOT else slot

    def select(self, uint8_t device, uint64_t first, uint64_t end, uint64_t position, size_t most):
        """One short step of a search for the slots of a device's blocks from `first` up to `end`.

        Starts at position 0, and returns (slots, the next position or None). A long range is searched
        by slot, so blocks must not move meanwhile: see `scanning`.
        """
        cdef uint64_t slots = <uint64_t>self.bucket_count << self.bucket_shift, base = make_key(device, 0)
        cdef bint by_block = end - first <= max(slots // 16, <uint64_t>LOOKUPS_PER_STEP)
        cdef uint64_t last = end - first if by_block else slots
        cdef uint64_t stop = min(last, position + (LOOKUPS_PER_STEP if by_block else SLOTS_PER_STEP))
        cdef size_t count = 0
        cdef uint64_t word
        cdef uint32_t slot
        result = np.empty(min(most, stop - position), np.uint32)
        cdef uint32_t[::1] found = result
        if not self.held[device].blocks and not self.held[device].lost_blocks:
            return result[:0], None
        while position < stop and count < most:
            slot = find(self, base | (first + position)) if by_block else position
            word = 0 if slot == NO_SLOT else self.words[slot]
            if word and base + first <= word & (KEY_MASK | TWIN) < base + end:
                found[count] = slot
                count += 1
            position += 1
        return result[:count], position if position < last else None

    def scanning(self, uint8_t device, int change):
        """While this count is above zero, reclaim's copies of the device's blocks are void."""
        self.scans[device] += change

    def drop_slots(self, const uint32_t[::1] slots, uint64_t sparing=0):
        """Drops these slots' blocks, but for those with a flag in `sparing`. Returns how many it spared."""
        cdef size_t at, spared = 0
        for at in range(slots.shape[0]):
            if self.words[slots[at]] & (sparing | TWIN):
                spared += 1
            elif self.words[slots[at]]:
                self.drop(slots[at], False)
        return spared

    def other_copies(self, const uint32_t[::1] slots):
        """For the slots of dirty blocks and of twins, that of the other copy, or NOWHERE."""
        cdef size_t at
        result = np.empty(slots.shape[0], np.uint32)
        cdef uint32_t[::1] others = result
        for at in range(slots.shape[0]):
            others[at] = other_copy(self, self.words[slots[at]])
        return result

    def shed(self, const uint32_t[::1] slots):
        """Gives up these copies, of blocks that have another. None moves under a search: see `scanning`."""
        cdef size_t at
        cdef uint64_t word
        for at in range(slots.shape[0]):
            word = self.words[slots[at]]
            if word & TWIN:
                self.drop(slots[at], False)
            elif word & DIRTY and other_copy(self, word) != NO_SLOT and not self.scans[device_of(word)]:
                self.promote(other_copy(self, word), slots[at])

    def set_flag(self, const uint32_t[::1] slots, uint64_t flag, bint value):
        cdef size_t at
        cdef uint64_t word
        for at in range(slots.shape[0]):
            word = self.words[slots[at]]
            if word and not word & (LOST | TWIN) and (word & flag != 0) != value:
                self.reflag(slots[at], word ^ flag)

    def flagged(self, uint8_t device, list spans, uint64_t flags=DIRTY):
        """For each block of these ranges its slot and valid sectors, or NO_SLOT and 0 unless it has such a
        flag; and the position in the tail by which all of them had been entered.
        """
        cdef uint64_t first, end, block, count = 0, at = 0, entered_at = 0
        cdef uint32_t slot
        for first, end in spans:
            count += end - first
        cdef bytearray sectors = bytearray(count)
        result = np.empty(count, np.uint32)
        cdef uint32_t[::1] slots = result
        for first, end in spans:
            for block in range(first, end):
                slot = find(self, make_key(device, block))
                slots[at] = slot if slot != NO_SLOT and self.words[slot] & flags else NO_SLOT
                if slots[at] != NO_SLOT:
                    sectors[at] = sectors_of(self.words[slot])
                    entered_at = max(entered_at, self.dirtied_at[slot >> self.bucket_shift])
                at += 1
        return result, sectors, entered_at

    def have_flag(self, uint8_t device, const int64_t[::1] blocks, uint64_t flag):
        cdef size_t at
        cdef uint32_t slot
        result = np.zeros(blocks.shape[0], np.uint8)
        cdef uint8_t[::1] answers = result
        for at in range(blocks.shape[0]):
            slot = find(self, make_key(device, blocks[at] & BLOCK_MASK))
            answers[at] = slot != NO_SLOT and self.words[slot] & flag != 0
        return result.view(bool)

    def count_shadowed(self, const uint32_t[::1] slots):
        """How many of these slots a search for their own block would not find; none, in a sound index."""
        cdef size_t at, count = 0
        cdef uint64_t word
        for at in range(slots.shape[0]):
            word = self.words[slots[at]]
            count += find_copy(self, word & KEY_MASK, word & TWIN) != slots[at]
        return count

    def generations_of(self, const uint32_t[::1] slots):
        """A slot holds the same data for as long as its bucket's generation is the same."""
        cdef size_t at
        result = np.empty(slots.shape[0], np.uint32)
        cdef uint32_t[::1] generations = result
        for at in range(slots.shape[0]):
            generations[at] = 0 if slots[at] == NO_SLOT else self.generation[slots[at] >> self.bucket_shift]
        return result

    def dirty_blocks(self, uint8_t device, buckets):
        """The numbers of the device's dirty blocks in these buckets, in ascending order."""
        words = self.slot_words.reshape(self.bucket_count, -1)[buckets].ravel()
        wanted = words & np.uint64(DIRTY | KEY_MASK & ~BLOCK_MASK) == np.uint64(DIRTY | make_key(device, 0))
        return np.sort(words[wanted] & np.uint64(BLOCK_MASK)).astype(np.int64)

    def dirty_buckets(self, uint8_t device):
        """The buckets that hold dirty blocks of this device, and a few shared ones that may not."""
        dirty = self.bucket_dirty
        buckets = np.flatnonzero(dirty - self.bucket_twins if self.total.twin_blocks else dirty)
        return buckets[(self.bucket_owner[buckets] == device) | (self.bucket_shared[buckets] != 0)]
