cimport cython
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

cdef enum:
    MOST_SAMPLES = 32768
    STAMPS = 65536  # twice the samples: so many are also the places in the hash table
    WORDS = 1024    # STAMPS / 64
    GROUPS = 32     # of 32 words
    BINS = 1600     # 32 for each doubling of a distance, up to 2^50
    ENDS = 64
    FEW_SEEKS = 30
    SEEK_BLOCKS = 293  # a disk transfers so many in the time of a seek: 8 ms at 150 MB/s

cdef struct Tally:
    double blocks, seeks


@cython.final
cdef class Sampler:
    cdef readonly uint64_t accesses
    cdef uint64_t seeks
    cdef uint64_t ends[ENDS]           # of recent requests: one that starts there needs no seek
    cdef uint64_t threshold            # a block is sampled if its hash is no higher
    cdef double weight                 # how many blocks a sampled one stands for
    cdef double first_weight
    cdef Tally first_accesses          # weighted, as `reuses` is
    cdef uint32_t clock                # the next stamp; 0 is never one
    cdef uint32_t samples
    cdef uint16_t in_group[GROUPS]     # how many stamps are current
    cdef uint8_t in_word[WORDS]
    cdef uint64_t current[WORDS]       # by stamp, one bit: it is its block's latest
    cdef Tally reuses[BINS]            # by reuse distance
    cdef uint16_t table[STAMPS]        # hash to latest stamp, with linear probing
    cdef uint64_t hashes[STAMPS]       # by stamp

    cdef inline void access(self, uint64_t first_key, uint64_t blocks) noexcept:
        # Multiplying by the golden ratio spreads neighbours evenly, so that each extent gets its fair share
        # of samples. The constant keeps block 0, which filesystems rewrite often, from always being one.
        cdef uint64_t golden = 0x9e3779b97f4a7c15ULL, _
        cdef uint64_t hashed = first_key * golden + 0xd1b54a32d192ed03ULL
        cdef uint64_t second = hashed + golden if blocks > 1 else hashed  # unaligned requests share a block
        cdef bint seeks = self.ends[hashed >> 58] != hashed and self.ends[second >> 58] != second
        self.accesses += blocks
        self.seeks += seeks
        for _ in range(blocks):
            if hashed <= self.threshold:
                self.record(hashed, <double>seeks / blocks)
            hashed += golden
        self.ends[hashed >> 58] = hashed

    cdef double saving(self, Tally misses, bint by_time) noexcept
    cdef void record(self, uint64_t hashed, double seeks) noexcept
    cdef uint32_t place(self, uint64_t hashed) noexcept
    cdef uint32_t retire(self, uint32_t stamp) noexcept
    cdef void push(self, uint32_t place, uint64_t hashed) noexcept
    cdef void renumber(self) noexcept
