"""What a device charges for a read, whatever its length: a line fitted to the latencies of recent reads."""

cimport cython

cdef enum:
    MOST_FIXED_BLOCKS = 128  # a disk's is higher, but there the drive's own read-ahead has the rest
    FEWEST_READS = 3

cdef double KEPT = 255.0 / 256
cdef double USUAL_BLOCK_SECONDS = 4096 / 250e6
cdef double LONG_SECONDS = 0.5


@cython.final
cdef class ReadCost:
    """A device counts as slow to start until it has shown otherwise."""

    def __cinit__(self):
        self.fixed_blocks, self.most_blocks = MOST_FIXED_BLOCKS, LONGEST_BLOCKS

    cpdef void note(self, uint32_t blocks, double seconds, bint continued, bint queued) noexcept:
        """A read that `continued` the last may have needed no seek. One that `queued` gives only a bound."""
        if not queued and seconds > LONG_SECONDS and blocks > 2 * self.fixed_blocks:
            self.most_blocks = min(self.most_blocks, blocks // 2)
        elif seconds < LONG_SECONDS / 2 and blocks >= self.most_blocks:
            self.most_blocks = min(2 * self.most_blocks + 1, <uint32_t>LONGEST_BLOCKS)
        if seconds <= 0 or (continued and seconds < LONG_SECONDS / 8):
            return
        if not queued:
            self.learn(blocks, seconds)
        self.all_weight = KEPT * self.all_weight + 1
        self.all_blocks += (blocks - self.all_blocks) / self.all_weight
        self.all_seconds += (seconds - self.all_seconds) / self.all_weight
        cdef double fixed = MOST_FIXED_BLOCKS, slope = self.block_seconds()
        if self.weight > FEWEST_READS:
            fixed = min(fixed, self.mean_seconds / slope - self.mean_blocks)
        if self.all_weight > FEWEST_READS:
            fixed = min(fixed, self.all_seconds / slope - self.all_blocks)
        self.fixed_blocks = max(fixed, 1.0)

    cdef void learn(self, uint32_t blocks, double seconds) noexcept:
        cdef double more_blocks = blocks - self.mean_blocks, more_seconds = seconds - self.mean_seconds
        self.weight = KEPT * self.weight + 1
        self.mean_blocks += more_blocks / self.weight
        self.mean_seconds += more_seconds / self.weight
        self.blocks_squares = KEPT * self.blocks_squares + more_blocks * (blocks - self.mean_blocks)
        self.seconds_squares = KEPT * self.seconds_squares + more_seconds * (seconds - self.mean_seconds)
        self.products = KEPT * self.products + more_blocks * (seconds - self.mean_seconds)

    cdef double block_seconds(self) noexcept:
        """The less the lengths vary, and the noisier the latencies, the more the usual slope is assumed."""
        cdef double unexplained = self.seconds_squares - self.products**2 / (self.blocks_squares + 1e-9)
        cdef double doubt = 0.01 + max(unexplained, 0.0) / max(self.weight, 1.0) / USUAL_BLOCK_SECONDS**2
        return max((self.products + doubt * USUAL_BLOCK_SECONDS) / (self.blocks_squares + doubt), 1e-9)
