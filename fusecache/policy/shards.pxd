cimport cython
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

cdef enum:
    MOST_SAMPLES = 32768
    STAMPS = 65536  # twice the samples: so many are also the places in the hash table
    WORDS = 1024    # STAMPS / 64
    GROUPS = 32     # of 32 words
    BINS = 1600     # 32 for each doubling of a distance, up to 2^50


@cython.final
cdef class Sampler:
    cdef readonly uint64_t accesses
    cdef uint64_t threshold            # a block is sampled if its hash is no higher
    cdef double weight                 # how many blocks a sampled one stands for
    cdef double first_weight
    cdef double first_accesses         # weighted, as `reuses` is
    cdef uint32_t clock                # the next stamp; 0 is never one
    cdef uint32_t samples
    cdef uint16_t in_group[GROUPS]     # how many stamps are current
    cdef uint8_t in_word[WORDS]
    cdef uint64_t current[WORDS]       # by stamp, one bit: it is its block's latest
    cdef double reuses[BINS]           # by reuse distance
    cdef uint16_t table[STAMPS]        # hash to latest stamp, with linear probing
    cdef uint64_t hashes[STAMPS]       # by stamp

    cdef inline void access(self, uint64_t key) noexcept:
        # Multiplying by the golden ratio spreads neighbours evenly, so that each extent gets its fair share
        # of samples. The constant keeps block 0, which filesystems rewrite often, from always being one.
        cdef uint64_t hashed = key * 0x9e3779b97f4a7c15ULL + 0xd1b54a32d192ed03ULL
        self.accesses += 1
        if hashed <= self.threshold:
            self.record(hashed)

    cdef void record(self, uint64_t hashed) noexcept
    cdef uint32_t place(self, uint64_t hashed) noexcept
    cdef uint32_t retire(self, uint32_t stamp) noexcept
    cdef void push(self, uint32_t place, uint64_t hashed) noexcept
    cdef void renumber(self) noexcept
