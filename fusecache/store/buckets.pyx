"""The life of a bucket: FREE, OPEN, CLOSED, perhaps EMPTYING, RETIRED, and FREE again.

A bucket is filled front to back and reused whole. It retires once it holds no block and no transfer touches
it, and is free only when the log has recorded that: until then a crash could bring its blocks back.
"""

import numpy as np

from fusecache.policy.base cimport ABSENT, CLOSED, EMPTYING, FREE, OPEN, RESERVED, RETIRED


def grown(array, size_t count, dtype):
    """A longer copy, whose new part takes up no memory until it is used."""
    longer = np.zeros(count, dtype)
    if array is not None:
        longer[:len(array)] = array
    return longer


cdef void* address(array):
    return <void*><size_t>array.ctypes.data


cdef class Buckets(Occupancy):
    def __init__(self, unsigned bucket_shift):
        self.bucket_shift = bucket_shift
        self.policy = Policy(self, None)
        self.devices = [None] * MAX_CACHES
        self.retired = []
        self.on_low = lambda: None

    @property
    def bucket_blocks(self):
        return 1 << self.bucket_shift

    def extend(self, uint32_t count):
        """Makes room for `count` buckets in all; the new ones are ABSENT. `restock` must follow."""
        self.policy = Policy(self, None)
        self.bucket_count = count
        self.bucket_state = grown(self.bucket_state, count, np.uint8)
        self.bucket_live = grown(self.bucket_live, count, np.uint16)
        self.bucket_dirty = grown(self.bucket_dirty, count, np.uint16)
        self.bucket_pinned = grown(self.bucket_pinned, count, np.uint16)
        self.bucket_busy = grown(self.bucket_busy, count, np.uint32)
        self.bucket_generation = grown(self.bucket_generation, count, np.uint32)
        self.bucket_opened_at = grown(self.bucket_opened_at, count, np.uint64)
        self.bucket_cache = grown(self.bucket_cache, count, np.uint8)
        self.bucket_fenced = grown(self.bucket_fenced, count, np.uint8)
        self.state = <uint8_t*>address(self.bucket_state)
        self.live = <uint16_t*>address(self.bucket_live)
        self.dirty = <uint16_t*>address(self.bucket_dirty)
        self.pinned = <uint16_t*>address(self.bucket_pinned)
        self.busy = <uint32_t*>address(self.bucket_busy)
        self.generation = <uint32_t*>address(self.bucket_generation)
        self.opened_at = <uint64_t*>address(self.bucket_opened_at)
        self.cache_of = <uint8_t*>address(self.bucket_cache)
        self.fenced = <uint8_t*>address(self.bucket_fenced)

    def map_cache(self, int number, device, uint32_t first, uint32_t count, uint64_t data_offset):
        """Says which device holds `count` buckets from `first` on."""
        self.devices[number] = device
        self.bucket_cache[first:first + count] = number
        self.slot_base[number] = data_offset - (<uint64_t>first << self.bucket_shift) * BLOCK

    def restock(self, present, fenced):
        """Takes, by bucket, whether its device is there and whether it is to be kept out of use.

        A fenced bucket keeps its blocks, takes no new ones, and ends RESERVED where it would be FREE.
        """
        cdef int lane
        self.bucket_fenced[:] = fenced
        for lane in range(LANES):
            if self.slots_left[lane] and self.fenced[self.next_slot[lane] >> self.bucket_shift]:
                self.close_lane(lane)
        state = self.bucket_state
        state[present & (state == ABSENT) & (self.bucket_live > 0)] = CLOSED
        idle = present & ((state == ABSENT) | (state == FREE) | (state == RESERVED))
        state[idle] = np.where(fenced[idle], <uint8_t>RESERVED, <uint8_t>FREE)
        state[~present] = ABSENT
        self.data_buckets = np.count_nonzero(present & ~fenced)

        free = np.flatnonzero(state == FREE)
        caches = self.bucket_cache[free]
        # Each device's buckets are spread evenly through the queue, so that all devices share the load.
        place = np.zeros(len(free))
        for number in np.flatnonzero(np.bincount(caches)):
            own = caches == number
            place[own] = np.linspace(0, 1, np.count_nonzero(own), endpoint=False)
        self.free_array = grown(free[np.argsort(place, kind="stable")], self.bucket_count, np.uint32)
        self.free_ring = <uint32_t*>address(self.free_array)
        self.free_first, self.free_buckets = 0, len(free)

    cdef uint32_t buckets_for(self, int lane, uint32_t blocks) noexcept:
        """How many free buckets it takes to add so many blocks to a lane."""
        if blocks <= self.slots_left[lane]:
            return 0
        return ((blocks - self.slots_left[lane] - 1) >> self.bucket_shift) + 1

    cdef uint32_t allocate(self, int lane) noexcept:
        """The lane's next slot, with its bucket held busy. The caller has made sure that there is one."""
        cdef uint32_t bucket, slot
        if not self.slots_left[lane]:
            bucket = self.free_ring[self.free_first]
            self.free_first = (self.free_first + 1) % self.bucket_count
            self.free_buckets -= 1
            self.buckets_opened += 1
            self.state[bucket], self.opened_at[bucket] = OPEN, self.buckets_opened
            self.next_slot[lane], self.slots_left[lane] = bucket << self.bucket_shift, 1 << self.bucket_shift
            self.policy.opened(bucket, lane)
            if self.free_buckets < self.low_buckets or (lane >= FIRST_WRITE_LANE and self.is_crowded()):
                self.on_low()
        slot = self.next_slot[lane]
        self.busy[slot >> self.bucket_shift] += 1
        if self.slots_left[lane] == 1:
            self.close_lane(lane)
        else:
            self.next_slot[lane] += 1
            self.slots_left[lane] -= 1
        return slot

    cdef bint is_crowded(self) noexcept:
        return False

    cdef void close_lane(self, int lane) noexcept:
        cdef uint32_t bucket = self.next_slot[lane] >> self.bucket_shift
        self.slots_left[lane] = 0
        self.state[bucket] = CLOSED
        self.policy.closed(bucket)
        self.retire_if_empty(bucket)

    def close_lanes(self):
        """Closes every open bucket, so that reclaim can have it. Returns how many there were."""
        cdef int lane, count = 0
        for lane in range(LANES):
            if self.slots_left[lane]:
                self.close_lane(lane)
                count += 1
        return count

    cdef void retire_if_empty(self, uint32_t bucket) noexcept:
        if not self.live[bucket] and not self.busy[bucket] and self.state[bucket] == CLOSED:
            self.state[bucket] = RETIRED
            self.retired.append(bucket)

    def begin_emptying(self, uint32_t bucket):
        """Takes a bucket for reclaim, if it is CLOSED. It cannot be reused before `end_emptying`."""
        if bucket >= self.bucket_count or self.state[bucket] != CLOSED:
            return False
        self.state[bucket] = EMPTYING
        return True

    def end_emptying(self, uint32_t bucket):
        self.state[bucket] = CLOSED
        self.retire_if_empty(bucket)
        if self.state[bucket] == CLOSED:
            self.policy.closed(bucket)

    def release(self, list buckets):
        """Frees retired buckets, of which no durable record speaks any more."""
        cdef uint32_t bucket
        for bucket in buckets:
            if self.state[bucket] != RETIRED:
                continue
            self.generation[bucket] += 1
            self.state[bucket] = RESERVED if self.fenced[bucket] else FREE
            self.policy.freed(bucket)
            if not self.fenced[bucket]:
                self.free_ring[(self.free_first + self.free_buckets) % self.bucket_count] = bucket
                self.free_buckets += 1
