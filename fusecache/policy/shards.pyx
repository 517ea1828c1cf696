"""The hit ratio of an LRU cache of every size at once, in fixed memory.

This is SHARDS (Waldspurger, Park, Garthwaite and Ahmad, FAST 2015). An access hits in an LRU cache of n
blocks if fewer than n other blocks were used since the last access to its own. That distance is measured
among the blocks whose hash lies under a threshold, and scaled up. A full sample lowers the threshold.

Each sampled access takes the next stamp and retires its block's previous one, so the distance is the number
of current stamps after that one: a count of bits, with no tree to walk.

Each access also bears its share of the seek that its request would cost a disk.
"""

cimport cython
from libc.math cimport ceil, frexp, ldexp
from libc.stdint cimport UINT64_MAX, int64_t
from libc.string cimport memset

cdef extern from *:
    int __builtin_popcountll(unsigned long long)

# Recording costs as much as dozens of checks, so a server never records more than this share of the blocks.
LIVE_RATE = 1.0 / 32


cdef inline int bin_of(double distance) noexcept:
    """Bin b holds distances from edge(b) up to, but not including, edge(b + 1). Bin 0 starts at 0."""
    cdef int exponent
    cdef double fraction = frexp(distance, &exponent)
    if distance < 1:
        return 0
    return min(32 * (exponent - 1) + <int>(64 * fraction) - 32, BINS - 1)


cdef inline double edge(unsigned bin) noexcept:
    return ldexp(32 + bin % 32, <int>(bin // 32) - 5)


@cython.final
cdef class Sampler:
    """Takes 0.7 MiB. `rate` is the share of blocks sampled at first; at 1, small traces come out exact."""

    def __init__(self, double rate=LIVE_RATE):
        if not 2.0**-32 <= rate <= 1:
            raise ValueError(f"a sampling rate lies between 2^-32 and 1, unlike {rate}")
        self.first_weight = 1 / rate
        self.clear()

    def clear(self):
        """Forgets every access."""
        self.weight = self.first_weight
        self.threshold = UINT64_MAX if self.weight == 1 else <uint64_t>ldexp(1 / self.weight, 64)
        self.accesses = self.seeks = 0
        self.first_accesses = Tally(0, 0)
        memset(self.ends, 0, sizeof(self.ends))
        self.clock = 1
        memset(self.reuses, 0, sizeof(self.reuses))
        self.renumber()

    @property
    def rate(self):
        return 1 / self.weight

    @property
    def distinct_blocks(self):
        return min(round(self.first_accesses.blocks), self.accesses)

    def access_runs(self, const int64_t[::1] first_keys, const int64_t[::1] counts):
        """A request for `counts[i]` consecutive keys from `first_keys[i]`, for each i in turn."""
        cdef Py_ssize_t run
        if first_keys.shape[0] != counts.shape[0]:
            raise ValueError("each run needs a first key and a count")
        for run in range(counts.shape[0]):
            self.access(first_keys[run], counts[run])

    def curve(self, bint by_time=False):
        """(cache size in blocks, hit ratio), rising in steps of about 2% until no more is to be gained.

        Misses are estimated and divided by the true number of accesses. So it matters little whether the
        few hottest blocks, which hardly ever miss, happen to be in the sample (the paper's SHARDS-adj).

        `by_time` gives the share of a disk's time that the hits save, in place of their ratio.
        """
        cdef Tally misses = self.first_accesses
        cdef int bin
        cdef int last = BINS - 1
        if not self.samples:
            return []
        while last > bin_of(self.weight) and not self.reuses[last].blocks:
            last -= 1
        points = {}
        for bin in range(last, bin_of(self.weight) - 1, -1):
            # Below 32 blocks, several edges round up to one size; the highest of them holds.
            points.setdefault(int(ceil(edge(bin + 1))), self.saving(misses, by_time))
            misses = Tally(misses.blocks + self.reuses[bin].blocks, misses.seeks + self.reuses[bin].seeks)
        return sorted(points.items())

    cdef double saving(self, Tally misses, bint by_time) noexcept:
        """While few seeks have been sampled, they are taken to miss as often as blocks do."""
        cdef double share = misses.blocks / self.accesses, seek_blocks = self.seeks * SEEK_BLOCKS
        cdef double assumed = FEW_SEEKS * (self.weight - 1)
        if by_time and self.seeks:
            seek_share = (misses.seeks + assumed * share) / (self.seeks + assumed)
            share = (misses.blocks + seek_share * seek_blocks) / (self.accesses + seek_blocks)
        return max(0.0, 1 - share)

    cdef void record(self, uint64_t hashed, double seeks) noexcept:
        cdef uint32_t place = self.place(hashed)
        cdef uint32_t stamp = self.table[place]
        cdef Tally* tally = &self.first_accesses
        if stamp:
            tally = &self.reuses[bin_of(self.retire(stamp) * self.weight)]
        tally.blocks += self.weight
        tally.seeks += self.weight * seeks
        self.push(place, hashed)
        while self.samples == MOST_SAMPLES:
            self.threshold -= self.threshold // 8
            self.weight = ldexp(1, 64) / self.threshold
            self.renumber()
        if self.clock == STAMPS:
            self.renumber()

    cdef uint32_t place(self, uint64_t hashed) noexcept:
        """Where the table has this block's stamp, or will have."""
        cdef uint32_t place = ((hashed ^ hashed >> 29) * 0xbf58476d1ce4e5b9ULL) >> 48
        while self.table[place] and self.hashes[self.table[place]] != hashed:
            place = (place + 1) % STAMPS
        return place

    cdef uint32_t retire(self, uint32_t stamp) noexcept:
        """Returns how many current stamps are later."""
        cdef uint32_t word = stamp // 64
        cdef uint32_t group = word // 32
        cdef uint32_t later, i
        self.current[word] &= ~(1ULL << stamp % 64)
        self.in_word[word] -= 1
        self.in_group[group] -= 1
        self.samples -= 1
        later = __builtin_popcountll(self.current[word] >> stamp % 64)
        for i in range(word + 1, 32 * (group + 1)):
            later += self.in_word[i]
        for i in range(group + 1, <uint32_t>GROUPS):
            later += self.in_group[i]
        return later

    cdef void push(self, uint32_t place, uint64_t hashed) noexcept:
        cdef uint32_t stamp = self.clock
        self.table[place] = stamp
        self.hashes[stamp] = hashed
        self.current[stamp // 64] |= 1ULL << stamp % 64
        self.in_word[stamp // 64] += 1
        self.in_group[stamp // 2048] += 1
        self.samples += 1
        self.clock += 1

    cdef void renumber(self) noexcept:
        """Gives the blocks that are still under the threshold the first stamps, in the same order."""
        cdef uint32_t stamp, kept = 0
        for stamp in range(1, self.clock):
            if self.current[stamp // 64] >> stamp % 64 & 1 and self.hashes[stamp] <= self.threshold:
                kept += 1
                self.hashes[kept] = self.hashes[stamp]
        memset(self.table, 0, sizeof(self.table))
        memset(self.current, 0, sizeof(self.current))
        memset(self.in_word, 0, sizeof(self.in_word))
        memset(self.in_group, 0, sizeof(self.in_group))
        self.samples = 0
        self.clock = 1
        for stamp in range(1, kept + 1):
            self.push(self.place(self.hashes[stamp]), self.hashes[stamp])
