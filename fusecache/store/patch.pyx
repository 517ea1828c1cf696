"""A write laid out in whole blocks, over what the cache already has of its first and last."""

from libc.string cimport memcpy, memset

from fusecache.devices.core cimport new_buffer
from fusecache.policy.base cimport DIRTY, LOST, NO_SLOT, sectors_of
from fusecache.store.buckets cimport BLOCK, SECTOR, WHOLE
from fusecache.store.entries cimport find
from fusecache.store.transfer cimport Block


cdef class Patch(Fetch):
    """Once it has ended, the buffer holds the blocks, and `first_sectors` and `last_sectors` say which of
    their sectors are valid. It fails only if the rest of a dirty block is needed and cannot be had.
    """

    cdef int lay_out(
        self, Index index, uint64_t offset, size_t length, bint to_end, Buffer source, size_t start
    ) except -1:
        """A write `to_end` of the image covers all that is left of its last block."""
        cdef size_t head = offset % BLOCK, count = (head + length + BLOCK - 1) // BLOCK
        cdef size_t tail = 0 if to_end else count * BLOCK - head - length
        if start + length > source.size or not length:
            raise ValueError("the write does not fit its buffer")
        self.first_sectors = <uint8_t>(WHOLE << (head + SECTOR - 1) // SECTOR)
        self.last_sectors = WHOLE >> (tail + SECTOR - 1) // SECTOR
        if count == 1:
            self.first_sectors = self.last_sectors = self.first_sectors & self.last_sectors
        if not (offset | length | start) % BLOCK:
            return self.prepare(index, source, start, count)
        self.source, self.source_start, self.head, self.length = source, start, head, length
        self.prepare(index, new_buffer(count * BLOCK), 0, count)
        memset(self.buffer.data, 0, BLOCK)
        memset(self.buffer.data + (count - 1) * BLOCK, 0, BLOCK)
        return 0

    cdef void want_rest(self, uint64_t first_key) noexcept:
        cdef uint32_t slot = NO_SLOT if self.first_sectors == WHOLE else find(self.index, first_key)
        if slot != NO_SLOT and sectors_of(self.index.words[slot]) & ~self.first_sectors:
            self.want(0, slot)
        if self.count > 1 and self.last_sectors != WHOLE:
            slot = find(self.index, first_key + self.count - 1)
            if slot != NO_SLOT and sectors_of(self.index.words[slot]) & ~self.last_sectors:
                self.want(self.count - 1, slot)

    cdef void conclude(self) noexcept:
        if self.source is None:
            return
        self.first_sectors = self.with_rest(0, self.first_sectors)
        self.last_sectors = (
            self.first_sectors if self.count == 1 else self.with_rest(self.count - 1, self.last_sectors)
        )
        memcpy(self.buffer.data + self.head, self.source.data + self.source_start, self.length)

    cdef uint8_t with_rest(self, uint32_t at, uint8_t covered) noexcept:
        """The backing device has the rest of a clean block, so one that cannot be read is left out."""
        cdef Block* block = &self.blocks[at]
        if block.slot != NO_SLOT and not block.error:
            return covered | sectors_of(block.word)
        if block.error and not block.word & (DIRTY | LOST):
            block.error = 0
            memset(self.buffer.data + <size_t>at * BLOCK, 0, BLOCK)
        return covered
