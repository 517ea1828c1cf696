"""The life of a bucket: FREE, OPEN, CLOSED, perhaps EMPTYING, RETIRED, and FREE again.

A bucket is filled front to back and reused whole. It retires once it holds no block and no transfer touches
it, and is free only when the log has recorded that: until then a crash could bring its blocks back. One
that is to be trimmed stays RETIRED until that has ended too.

While the lanes of dirty data are `paired`, each has two open buckets, on two devices, that fill in step.
"""

import numpy as np

from libc.string cimport memchr, memset

from fusecache.policy.base cimport ABSENT, CLOSED, EMPTYING, FREE, OPEN, RESERVED, RETIRED
from fusecache.policy.memory cimport Memory

cdef enum:  # a bucket's standing, as of the last `restock`
    IN_USE
    FENCED
    STOCKED


cdef inline uint32_t free_in(Stock* stock) noexcept:
    return stock.count - stock.taken + stock.ring_count


cdef class Buckets(Occupancy):
    def __init__(self, unsigned bucket_shift):
        self.bucket_shift = bucket_shift
        self.policy = Policy(self, None)
        self.devices = [None] * MAX_CACHES
        self.memories = {}
        self.congestion = Congestion()
        self.retired, self.untrimmed = [], []
        self.on_low = self.on_untrimmed = lambda: None

    @property
    def bucket_blocks(self):
        return 1 << self.bucket_shift

    def extend(self, uint32_t count):
        """Makes room for `count` buckets in all; the new ones are ABSENT. `restock` must follow.

        After a MemoryError, a call with the old count puts things back.
        """
        self.policy = Policy(self, None)
        self.state = <uint8_t*>self.lengthen_array("bucket_state", count, np.uint8)
        self.live = <uint16_t*>self.lengthen_array("bucket_live", count, np.uint16)
        self.dirty = <uint16_t*>self.lengthen_array("bucket_dirty", count, np.uint16)
        self.pinned = <uint16_t*>self.lengthen_array("bucket_pinned", count, np.uint16)
        self.busy = <uint32_t*>self.lengthen_array("bucket_busy", count, np.uint32)
        self.generation = <uint32_t*>self.lengthen_array("bucket_generation", count, np.uint32)
        self.opened_at = <uint64_t*>self.lengthen_array("bucket_opened_at", count, np.uint64)
        self.cache_of = <uint8_t*>self.lengthen_array("bucket_cache", count, np.uint8)
        self.standing = <uint8_t*>self.lengthen("standing", count)
        self.free_ring = <uint32_t*>self.lengthen("free_ring", count * sizeof(uint32_t))
        self.bucket_count = count

    cdef void* lengthen(self, str name, size_t size) except NULL:
        cdef Memory memory = self.memories[name].grown(size) if name in self.memories else Memory(size)
        self.memories[name] = memory
        return memory.data

    cdef void* lengthen_array(self, str name, size_t count, dtype) except NULL:
        """For memory that is also a numpy attribute. That goes first: memory that has a view cannot move."""
        setattr(self, name, None)
        cdef void* data = self.lengthen(name, count * np.dtype(dtype).itemsize)
        setattr(self, name, np.frombuffer(memoryview(self.memories[name]), dtype, count))
        return data

    def map_cache(self, int number, device, uint32_t first, uint32_t count, uint64_t data_offset):
        """Says which device holds `count` buckets from `first` on."""
        self.devices[number] = device
        self.bucket_cache[first:first + count] = number
        self.slot_base[number] = data_offset - (<uint64_t>first << self.bucket_shift) * BLOCK

    def restock(self, present, fenced):
        """Takes, as slices, the buckets of each device that is there, and those to be kept out of use.

        A fenced bucket keeps its blocks, takes no new ones, and ends RESERVED where it would be FREE.
        """
        cdef uint32_t first, end, passed = 0
        cdef int lane
        if len(present) > MAX_CACHES:
            raise ValueError("too many cache devices")
        memset(self.standing, IN_USE, self.bucket_count)
        for first, end, _ in [each.indices(self.bucket_count) for each in fenced]:
            memset(self.standing + first, FENCED, end - first)
        for lane in range(2 * LANES):
            if self.slots_left[lane] and self.standing[self.next_slot[lane] >> self.bucket_shift] == FENCED:
                self.close_lane(lane)
                if self.slots_left[(lane + LANES) % (2 * LANES)]:
                    self.close_lane((lane + LANES) % (2 * LANES))
        self.stock_count = self.stocked_buckets = self.data_buckets = 0
        for first, end, _ in sorted([each.indices(self.bucket_count) for each in present]):
            self.bucket_state[passed:first] = ABSENT
            self.take_stock(first, end)
            passed = end
        self.bucket_state[passed:] = ABSENT
        self.free_buckets = self.stocked_buckets

    def pair_lanes(self, bint paired):
        if paired != self.paired:
            self.close_lanes()
            self.paired = paired

    cdef void take_stock(self, uint32_t first, uint32_t end) noexcept:
        cdef uint8_t* states = self.state
        cdef uint8_t* standing = self.standing
        cdef uint16_t* live = self.live
        cdef uint32_t bucket, free = 0, fenced = 0
        cdef uint8_t state
        for bucket in range(first, end):
            state = states[bucket]
            fenced += standing[bucket] == FENCED
            if state == ABSENT and live[bucket]:
                states[bucket] = CLOSED
            elif state != ABSENT and state != FREE and state != RESERVED:
                continue
            elif standing[bucket] == FENCED:
                states[bucket] = RESERVED
            else:
                states[bucket], standing[bucket] = FREE, STOCKED
                free += 1
        self.stocks[self.stock_count] = Stock(first, end, first, free, 0, 0, 0, 0)
        self.stock_count += 1
        self.stocked_buckets += free
        self.data_buckets += end - first - fenced

    cdef uint32_t take_free(self) noexcept:
        """From the device that has given the least share of its stock, so that all devices share the load."""
        cdef Stock* best = NULL
        cdef Stock* stock
        cdef uint32_t at
        if not self.stocked_buckets:
            return self.take_from(self.roomiest(NULL))
        for at in range(self.stock_count):
            stock = &self.stocks[at]
            if stock.count and (best == NULL or stock.taken * best.count < best.taken * stock.count):
                best = stock
        return self.take_from(best)

    cdef uint32_t take_from(self, Stock* stock) noexcept:
        cdef uint32_t bucket
        self.free_buckets -= 1
        if stock.taken == stock.count:
            bucket = self.free_ring[stock.first + stock.ring_first]
            stock.ring_first = (stock.ring_first + 1) % (stock.end - stock.first)
            stock.ring_count -= 1
            return bucket
        bucket = <uint8_t*>memchr(self.standing + stock.next, STOCKED, stock.end - stock.next) - self.standing
        stock.next = bucket + 1
        stock.taken += 1
        self.stocked_buckets -= 1
        return bucket

    cdef Stock* roomiest(self, Stock* other_than) noexcept:
        cdef Stock* best = NULL
        cdef uint32_t at
        for at in range(self.stock_count):
            if &self.stocks[at] != other_than and (best == NULL or free_in(&self.stocks[at]) > free_in(best)):
                best = &self.stocks[at]
        return best

    def roomiest_cache(self):
        return self.cache_of[self.roomiest(NULL).first] if self.stock_count else -1

    cpdef uint32_t free_pairs(self) noexcept:
        """How often two free buckets can be had on two devices, if the roomiest two always give them."""
        if not self.free_buckets:
            return 0
        return min(self.free_buckets // 2, self.free_buckets - free_in(self.roomiest(NULL)))

    cdef uint32_t buckets_for(self, int lane, uint32_t blocks) noexcept:
        """How many free buckets it takes to add so many blocks to a lane."""
        if blocks <= self.slots_left[lane]:
            return 0
        return ((blocks - self.slots_left[lane] - 1) >> self.bucket_shift) + 1

    cdef uint32_t allocate(self, int lane) noexcept:
        """The lane's next slot, with its bucket held busy. The caller has made sure that there is one."""
        cdef uint32_t slot
        if not self.slots_left[lane]:
            self.open_lane(lane, self.take_free())
        slot = self.next_slot[lane]
        self.busy[slot >> self.bucket_shift] += 1
        if self.slots_left[lane] == 1:
            self.close_lane(lane)
        else:
            self.next_slot[lane] += 1
            self.slots_left[lane] -= 1
        return slot

    cdef uint32_t allocate_twin(self, int lane) noexcept:
        """Precedes each `allocate` of a paired lane. The first copies stay as clean data and serve reads, so
        the devices share them by size.
        """
        cdef Stock* one
        cdef Stock* other
        if not self.slots_left[lane]:
            one = self.roomiest(NULL)
            other = self.roomiest(one)
            if one.led * (other.end - other.first) > other.led * (one.end - one.first):
                one, other = other, one
            one.led += 1
            self.open_lane(lane, self.take_from(one))
            self.open_lane(lane + LANES, self.take_from(other))
            if 2 * self.free_pairs() <= self.low_buckets:
                self.on_low()
        return self.allocate(lane + LANES)

    cdef void open_lane(self, int lane, uint32_t bucket) noexcept:
        self.buckets_opened += 1
        self.state[bucket], self.opened_at[bucket] = OPEN, self.buckets_opened
        self.next_slot[lane], self.slots_left[lane] = bucket << self.bucket_shift, 1 << self.bucket_shift
        self.policy.opened(bucket, lane)
        if self.free_buckets < self.low_buckets or (lane >= FIRST_WRITE_LANE and self.is_crowded()):
            self.on_low()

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
        for lane in range(2 * LANES):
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
        """Takes retired buckets, of which no durable record speaks any more."""
        cdef uint32_t bucket
        cdef list ready = []
        if not self.trimmed_caches:
            return self.free(buckets)
        for bucket in buckets:
            if self.trimmed_caches >> self.cache_of[bucket] & 1 and self.standing[bucket] != FENCED:
                self.untrimmed.append(bucket)
            else:
                ready.append(bucket)
        self.free(ready)
        if self.untrimmed:
            self.on_untrimmed()

    def free(self, list buckets):
        cdef uint32_t bucket, place
        cdef Stock* stock
        for bucket in buckets:
            if self.state[bucket] != RETIRED:
                continue
            self.generation[bucket] += 1
            self.state[bucket] = RESERVED if self.standing[bucket] == FENCED else FREE
            self.policy.freed(bucket)
            if self.state[bucket] == FREE:
                stock = self.stocks
                while bucket >= stock.end:
                    stock += 1
                place = (stock.ring_first + stock.ring_count) % (stock.end - stock.first)
                self.free_ring[stock.first + place] = bucket
                stock.ring_count += 1
                self.free_buckets += 1
