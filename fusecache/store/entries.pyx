"""Which block each slot holds, and the hash table that finds a block's slot.

A slot costs 20 bytes: its word (8), its checksum (4), the policy's heat (1), its link in the hash table (4)
and three quarters of a chain head (3); links and heads hold slot + 1. Every change is also added to the tail,
whose room the caller has checked.

A dirty block may have a twin: a second copy, in a slot on another device. It hangs in the same chain, where
`find` passes it over. It comes with its block, and goes when that is replaced, dropped or cleaned. Its bucket
counts as dirty, and no policy hears of it.
"""

import numpy as np

from fusecache.policy.base cimport ALL_SECTORS, BLOCK_MASK, CLOSED, DIRTY, DIRTY_LANE, LOST, PINNED, device_of
from fusecache.store.tail cimport FRESH

cdef extern from *:
    int popcount "__builtin_popcountll"(unsigned long long)
    void prefetch "__builtin_prefetch"(const void*)

cdef enum:
    CHAINS_PER_STEP = 1 << 13
    TOUCHED_PER_STEP = 2 << 20  # bytes
    PREFETCH_SLOTS = 32


cdef inline void tally(Holdings* holdings, uint64_t word, int change) noexcept:
    if word & LOST:
        holdings.lost_blocks += change
        return
    if word & TWIN:
        holdings.twin_blocks += change
        holdings.twin_sectors += change * popcount(word & ALL_SECTORS)
        return
    holdings.blocks += change
    if word & DIRTY:
        holdings.dirty_blocks += change
        holdings.dirty_sectors += change * popcount(word & ALL_SECTORS)
    if word & PINNED:
        holdings.pinned_blocks += change


cdef Table table_in(Memory heads) noexcept:
    return Table(<uint32_t*>heads.data, heads.size // sizeof(uint32_t) - NEIGHBOURS)


cdef class Entries(Buckets):
    def __init__(self, unsigned bucket_shift, Tail tail not None):
        Buckets.__init__(self, bucket_shift)
        self.tail = tail
        self.checksummed = True
        self.write_lanes = self.most_blocks = self.mirror_buckets = 1
        self.on_bad_copy = lambda slot, code: None

    def extend(self, uint32_t count):
        """The hash table keeps its size, unless it is the first: see `grow_table`."""
        cdef uint64_t slots = <uint64_t>count << self.bucket_shift
        Buckets.extend(self, count)
        self.words = <uint64_t*>self.lengthen_array("slot_words", slots, np.uint64)
        self.checksums = <uint32_t*>self.lengthen_array("slot_checksums", slots, np.uint32)
        self.heat = <uint8_t*>self.lengthen_array("slot_heat", slots, np.uint8)
        self.links = <uint32_t*>self.lengthen("links", slots * sizeof(uint32_t))
        self.owner = <uint8_t*>self.lengthen_array("bucket_owner", count, np.uint8)
        self.shared = <uint8_t*>self.lengthen_array("bucket_shared", count, np.uint8)
        self.dirtied_at = <uint64_t*>self.lengthen_array("bucket_dirtied_at", count, np.uint64)
        self.twins = <uint16_t*>self.lengthen_array("bucket_twins", count, np.uint16)
        if self.heads is None:
            self.heads = Memory(self.table_bytes())
            self.table = table_in(self.heads)

    def table_bytes(self):
        return (len(self.slot_words) * 3 // 4 + 1 + NEIGHBOURS) * sizeof(uint32_t)

    def grow_table(self):
        """Brings the hash table to its full size, and into RAM. Yields between short steps, if it takes many.

        The index is in use meanwhile, and stays sound if the steps are not all taken.
        """
        while self.next_heads is not None and self.move_chains():
            yield
        heads = self.heads if self.heads.size >= self.table_bytes() else Memory(self.table_bytes())
        for start in range(0, heads.size, TOUCHED_PER_STEP):
            if start:
                yield
            heads.touch(start, start + TOUCHED_PER_STEP)
        if heads is not self.heads:
            self.next_heads, self.next_table = heads, table_in(heads)
            while self.move_chains():
                yield

    cdef bint move_chains(self) except -1:
        """Moves a few chains to the next table. Returns whether any are left."""
        cdef uint64_t chains = self.table.starts + NEIGHBOURS, place, first = self.moved_chains
        cdef uint32_t slot, link
        self.moved_chains = min(first + CHAINS_PER_STEP, chains)
        for place in range(first, self.moved_chains):
            link = self.table.heads[place]
            while link:
                slot, link = link - 1, self.links[link - 1]
                self.link(slot, self.words[slot])
        if self.moved_chains < chains:
            return True
        self.table, self.heads, self.next_heads, self.moved_chains = self.next_table, self.next_heads, None, 0
        return False

    def adopt(self, uint64_t first, uint64_t end, const uint64_t[::1] device_blocks, bint lost):
        """Takes in the slots that recovery has filled. Returns the first that makes no sense, or -1.

        On a `lost` cache device, which must come last, clean blocks and twins are forgotten, and dirty blocks
        without a twin are marked as lost.
        """
        cdef uint64_t slot, word, flags
        for slot in range(first, end):
            word = self.words[slot]
            if not word:
                continue
            if slot + PREFETCH_SLOTS < end:
                prefetch(chain_of(self, self.words[slot + PREFETCH_SLOTS] & KEY_MASK))
            flags = TWIN if word & TWIN and self.tail.doubled else DIRTY | PINNED
            if lost and not (word & DIRTY and other_copy(self, word) != NO_SLOT):
                flags = LOST
                word = word & (KEY_MASK | ALL_SECTORS) | LOST if word & (DIRTY | LOST) else 0
                self.words[slot] = word
                if not word:
                    continue
            if (
                not word & ALL_SECTORS
                or word & ~(KEY_MASK | ALL_SECTORS | flags)
                or word & BLOCK_MASK >= device_blocks[device_of(word)]
            ):
                return slot
            self.link(slot, word)
            self.count(slot, word, 1)
        return -1

    def holdings(self, device=None):
        return self.total if device is None else self.held[<uint8_t>device]

    cpdef int in_use(self) noexcept:
        """The percentage of buckets that hold dirty data or the log. Pinned blocks shrink the pool."""
        cdef uint64_t used = self.total.dirty_buckets + self.log_buckets
        cdef uint64_t pinned = self.total.pinned_blocks >> self.bucket_shift
        if self.paired and self.data_buckets > self.mirror_buckets:  # see `dirty_weight`
            used = self.total.dirty_buckets * self.data_buckets // self.mirror_buckets + self.log_buckets
        if used + pinned >= self.pool_buckets:
            return 100
        return 100 * used // (self.pool_buckets - pinned)

    @property
    def dirty_weight(self):
        """For how many buckets a dirty one counts: more than one if pairs cannot fill the largest device."""
        return max(self.data_buckets / <double>self.mirror_buckets, 1.0) if self.paired else 1.0

    @property
    def batch_weight(self):
        """The same for one that writeback cleans, which frees its twins too."""
        return self.dirty_weight * (1 + self.paired)

    cpdef bint lacks_copies(self) noexcept:
        """Whether a commit may leave dirty data with fewer copies than an fsync promises."""
        return self.mirrors and (self.has_weak_copies or self.total.twin_blocks < self.total.dirty_blocks)

    cdef bint is_crowded(self) noexcept:
        return self.in_use() >= self.crowded_percent

    cdef bint can_append(self, int lane, uint32_t blocks) except -1:
        cdef uint32_t buckets = self.buckets_for(lane, blocks)
        if buckets:
            if buckets + self.spare_buckets > (self.free_pairs() if self.paired else self.free_buckets):
                return False
        return self.tail.has_room(2 * blocks)

    cdef void count(self, uint32_t slot, uint64_t word, int change) noexcept:
        cdef uint32_t bucket = slot >> self.bucket_shift
        cdef uint8_t device = device_of(word)
        tally(&self.total, word, change)
        tally(&self.held[device], word, change)
        self.live[bucket] += change
        if word & PINNED:
            self.pinned[bucket] += change
        if not word & (DIRTY | TWIN):
            return
        if word & TWIN:
            self.twins[bucket] += change
        # A dirty bucket counts for the device that made it dirty, even if others come to share it.
        if not self.dirty[bucket]:
            self.owner[bucket], self.shared[bucket] = device, False
        elif device != self.owner[bucket]:
            self.shared[bucket] = True
        if self.dirty[bucket] == (0 if change > 0 else 1):
            self.total.dirty_buckets += change
            self.held[self.owner[bucket]].dirty_buckets += change
        self.dirty[bucket] += change

    cdef void uncount(self, uint32_t slot, uint64_t word) noexcept:
        cdef uint32_t bucket = slot >> self.bucket_shift
        self.count(slot, word, -1)
        if word & (DIRTY | PINNED | TWIN) and self.state[bucket] == CLOSED:
            if not self.dirty[bucket] and not self.pinned[bucket]:
                self.policy.cleaned(bucket)

    cdef void link(self, uint32_t slot, uint64_t word) noexcept:
        cdef uint32_t* chain = chain_of(self, word & KEY_MASK)
        self.links[slot] = chain[0]
        chain[0] = slot + 1

    cdef void unlink(self, uint32_t slot) noexcept:
        cdef uint32_t* link = chain_of(self, self.words[slot] & KEY_MASK)
        while link[0] != slot + 1:
            link = &self.links[link[0] - 1]
        link[0] = self.links[slot]
        self.uncount(slot, self.words[slot])
        self.words[slot] = 0
        self.tail.add(slot, 0, 0)

    cdef void drop_twin(self, uint64_t word) noexcept:
        cdef uint32_t twin = other_copy(self, word) if word & DIRTY else NO_SLOT
        if twin != NO_SLOT:
            self.unlink(twin)
            self.retire_if_empty(twin >> self.bucket_shift)

    cdef void place(
        self, uint32_t slot, uint64_t word, uint32_t checksum, uint32_t old, int lane, uint32_t twin
    ) noexcept:
        """Enters a block whose data is written or buffered, in place of its `old` slot if it has one."""
        cdef bint known = old != NO_SLOT and not self.words[old] & LOST
        self.words[slot], self.checksums[slot] = word, checksum
        self.heat[slot] = self.heat[old] if known else 0
        self.count(slot, word, 1)
        if known:
            self.policy.moved(old, slot, lane)
        else:
            self.policy.inserted(slot, lane)
        if old != NO_SLOT:
            self.drop_twin(self.words[old])
            self.unlink(old)
            self.retire_if_empty(old >> self.bucket_shift)
        self.link(slot, word)
        self.tail.add(slot, word | FRESH, checksum)
        if twin != NO_SLOT and word & DIRTY and self.mirrors:
            self.words[twin], self.checksums[twin] = word & (KEY_MASK | ALL_SECTORS) | TWIN, checksum
            self.heat[twin] = 0
            self.count(twin, self.words[twin], 1)
            self.link(twin, word)
            self.tail.add(twin, self.words[twin] | FRESH, checksum)
            self.dirtied_at[twin >> self.bucket_shift] = self.tail.unpublished
        self.tail.publish()
        if word & DIRTY:
            self.dirtied_at[slot >> self.bucket_shift] = self.tail.shared.head

    cdef void promote(self, uint32_t twin, uint32_t old) noexcept:
        """The twin becomes the block's only copy."""
        cdef uint64_t word = self.words[old]
        self.count(twin, word, 1)
        self.count(twin, self.words[twin], -1)
        self.words[twin], self.checksums[twin], self.heat[twin] = word, self.checksums[old], self.heat[old]
        self.policy.moved(old, twin, DIRTY_LANE)
        self.unlink(old)
        self.tail.add(twin, word, self.checksums[twin])
        self.tail.publish()
        self.retire_if_empty(old >> self.bucket_shift)
        self.copied_blocks += 1

    cdef void drop(self, uint32_t slot, bint evicted) noexcept:
        if not self.words[slot] & (LOST | TWIN):
            self.policy.removed(slot, evicted)
        self.drop_twin(self.words[slot])
        self.unlink(slot)
        self.tail.publish()
        self.retire_if_empty(slot >> self.bucket_shift)

    cdef void reflag(self, uint32_t slot, uint64_t word) noexcept:
        if not word & DIRTY:
            self.drop_twin(self.words[slot])
        self.count(slot, word, 1)
        self.uncount(slot, self.words[slot])
        self.words[slot] = word
        self.tail.add(slot, word, self.checksums[slot])
        self.tail.publish()
