"""How far to read ahead of a run of sequential reads, going by how far earlier runs of its length went on."""

cimport cython

from fusecache.policy.readcost cimport LONGEST_BLOCKS

cdef extern from *:
    int leading_zeros "__builtin_clzll"(unsigned long long)

cdef enum:
    FOLLOWED_HITS = 1024  # after so many in a row, a hit is no longer looked at
    SHORTEST_WINDOW = 8

cdef float FIRST_SURVIVAL = 0.85
cdef float LEARNING = 1.0 / 32


cdef inline int class_of(uint64_t length) noexcept:
    """Classes start at 2, 3, 4, 6, 8, 12 blocks and so on."""
    cdef int doublings = 62 - leading_zeros(length)
    return 2 * doublings + (length >> doublings & 1)


cdef inline uint64_t start_of(int length_class) noexcept:
    return <uint64_t>(2 + length_class % 2) << length_class // 2


@cython.final
cdef class Runs:
    """Only a miss begins a run, so that a flood of hits cannot push out one that waits for the device."""

    def __cinit__(self):
        for at in range(LENGTH_CLASSES):
            self.survival[at] = FIRST_SURVIVAL

    cdef Run* follow(self, uint64_t first, uint64_t end, bint missed) noexcept:
        """The run that this read continues, or NULL."""
        cdef int at, passed
        self.reads += 1
        if missed:
            self.missed_at = self.reads
        elif self.reads - self.missed_at > FOLLOWED_HITS:
            return NULL
        for at in range(RUNS):
            if self.ends[at] - first <= 1 and self.runs[at].length:  # it may start in the run's last block
                break
        else:
            if missed:
                self.begin(first, end)
            return NULL
        cdef Run* run = &self.runs[at]
        cdef uint64_t length = run.length + end - self.ends[at]
        if run.continued:
            for passed in range(class_of(run.length), class_of(length)):
                self.survival[passed] += LEARNING * (1 - self.survival[passed])
        run.continued |= end > self.ends[at]
        self.ends[at], run.length, run.seen_at = end, length, self.reads
        return run if run.continued else NULL

    cdef void begin(self, uint64_t first, uint64_t end) noexcept:
        cdef int at, oldest = 0
        for at in range(RUNS):
            if self.runs[at].seen_at < self.runs[oldest].seen_at:
                oldest = at
        if self.runs[oldest].continued:
            self.survival[class_of(self.runs[oldest].length)] *= 1 - LEARNING
        self.ends[oldest], self.runs[oldest] = end, Run(end - first, self.reads, 0, LONGEST_BLOCKS, False)

    cdef uint32_t worth_reading(self, Run* run, double fixed_blocks, uint32_t limit) noexcept:
        """Reading n blocks now costs n. Leaving them costs a read of their own, if the run gets that far."""
        cdef uint64_t step, ahead = 0
        cdef double chance = 1
        cdef int at
        limit = min(limit, run.most_blocks)
        while ahead < limit:
            at = class_of(run.length + ahead)
            step = min(start_of(at + 1) - run.length - ahead, limit - ahead, ahead + 8)
            chance *= self.survival[at] ** (<double>step / (start_of(at + 1) - start_of(at)))
            if chance * (fixed_blocks + ahead + step) <= ahead + step:
                break
            ahead += step
        return ahead

    cdef void resize_windows(self, Run* run, uint64_t first_unread) noexcept:
        """Smaller ones, if the last left memory before the run had come to its end.

        So do Gill and Bathen ("AMP: Adaptive Multi-stream Prefetching in a Shared Cache", FAST 2007).
        """
        if first_unread < run.read_to:
            run.most_blocks, run.read_to = max(run.most_blocks // 2, <uint32_t>SHORTEST_WINDOW), 0
        else:
            run.most_blocks = min(run.most_blocks + run.most_blocks // 8 + 1, <uint32_t>LONGEST_BLOCKS)
