"""smq's hotspot queue: which regions of the backing devices miss most, and how well that predicts misses."""

from fusecache.policy.arena cimport below, mix
from fusecache.policy.levels cimport LEVELS, Link, level_of, levels_over

cdef enum:
    TOP_LEVELS = 8
    HOT_LEVEL = 48  # a miss in a region this high was predicted


def hotspot_count(capacity_blocks):
    return max(capacity_blocks // 4, 1024)


def region_shift_for(capacity_blocks, backing_blocks):
    """Regions of 16 blocks, or smaller ones if the queue could then hold all the backing devices."""
    shift = 4
    while shift and 0 < backing_blocks < hotspot_count(capacity_blocks) << shift:
        shift -= 1
    return shift


cdef class Hotspots:
    def __init__(self, uint64_t capacity_blocks, unsigned region_shift):
        self.capacity, self.region_shift = hotspot_count(capacity_blocks), region_shift
        self.top_entries = min(self.capacity // LEVELS, capacity_blocks >> region_shift)
        self.chain_count = self.capacity // 2
        self.arena = Arena()
        self.queue = levels_over(
            <Link*>self.arena.zeros(self.capacity, sizeof(Link)), <uint8_t*>self.arena.zeros(self.capacity, 1)
        )
        self.regions = <uint64_t*>self.arena.zeros(self.capacity, sizeof(uint64_t))
        self.chained = <uint32_t*>self.arena.zeros(self.capacity, sizeof(uint32_t))
        self.seen_in = <uint8_t*>self.arena.zeros(self.capacity, 1)
        self.chains = <uint32_t*>self.arena.zeros(self.chain_count, sizeof(uint32_t))
        self.jump, self.promote_level = 1, LEVELS

    cdef bint promotes(self, uint64_t key) noexcept:
        """Records a miss of this block, and says whether its region is hot enough to cache it."""
        cdef uint32_t link = self.link_to(key >> self.region_shift)[0], entry = link - 1
        if link and level_of(self.queue, entry) >= HOT_LEVEL:
            self.hits += 1
        else:
            self.misses += 1
        if link:
            self.queue.lift(entry, self.jump if self.seen_in[entry] != self.ticks else 0)
            self.seen_in[entry] = self.ticks
        else:
            entry = self.add(key >> self.region_shift)
        return level_of(self.queue, entry) >= self.promote_level

    cdef void tick(self, bint period_over) noexcept:
        """The worse the queue predicts, the faster it changes and the less it promotes."""
        cdef uint64_t confidence = 256 * self.hits // max(self.hits + self.misses, 1ULL)
        self.ticks += 1
        self.promote_level = 48 if confidence < 16 else 32 if confidence < 32 else 0
        if period_over:
            self.jump = 4 if confidence < 16 else 2 if confidence < 32 else 1
            self.queue.redistribute(TOP_LEVELS, self.top_entries)
            self.hits = self.misses = 0

    cdef uint32_t* link_to(self, uint64_t region) noexcept:
        """Where the region's entry is linked, or else the end of its chain."""
        cdef uint32_t* link = self.chains + below(mix(region), self.chain_count)
        while link[0] and self.regions[link[0] - 1] != region:
            link = self.chained + link[0] - 1
        return link

    cdef uint32_t add(self, uint64_t region) noexcept:
        """Takes an unused entry, or else the coldest, whose level the new region inherits."""
        cdef uint32_t entry = self.queue.count
        if entry == self.capacity:
            entry = self.queue.coldest_from(0)
            self.queue.remove(entry)
            self.link_to(self.regions[entry])[0] = self.chained[entry]
        self.regions[entry], self.chained[entry], self.seen_in[entry] = region, 0, self.ticks - 1
        self.link_to(region)[0] = entry + 1
        self.queue.push(entry, level_of(self.queue, entry))
        return entry
