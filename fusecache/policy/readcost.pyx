"""What a device charges for a read, whatever its length: a line fitted to the times of recent reads.

A read that has the device to itself costs its latency. One in a crowd costs its share of the time, whether
the device serves them in turn or at once. Those can differ tenfold, so each has a line of its own.
"""

cimport cython

cdef enum:
    MOST_FIXED_BLOCKS = 128  # a disk's is higher, but there the drive's own read-ahead has the rest
    FEWEST_READS = 3

cdef double KEPT = 255.0 / 256
cdef double USUAL_BLOCK_SECONDS = 4096 / 250e6
cdef double LONG_SECONDS = 0.5
cdef double QUICK_SECONDS = 100e-6  # about the cache's own work on a miss, which short reads overlap better


cdef void fit(Line* line, double blocks, double seconds) noexcept:
    """The less the lengths vary, and the noisier the times, the more the usual slope is assumed."""
    cdef double more_blocks = blocks - line.mean_blocks, more_seconds = seconds - line.mean_seconds
    line.weight = KEPT * line.weight + 1
    line.mean_blocks += more_blocks / line.weight
    line.mean_seconds += more_seconds / line.weight
    line.blocks_squares = KEPT * line.blocks_squares + more_blocks * (blocks - line.mean_blocks)
    line.seconds_squares = KEPT * line.seconds_squares + more_seconds * (seconds - line.mean_seconds)
    line.products = KEPT * line.products + more_blocks * (seconds - line.mean_seconds)
    if line.weight <= FEWEST_READS:
        return
    cdef double unexplained = line.seconds_squares - line.products**2 / (line.blocks_squares + 1e-9)
    cdef double doubt = 0.01 + max(unexplained, 0.0) / line.weight / USUAL_BLOCK_SECONDS**2
    cdef double slope = (line.products + doubt * USUAL_BLOCK_SECONDS) / (line.blocks_squares + doubt)
    line.block_seconds = max(slope, 1e-9)
    line.fixed_seconds = line.mean_seconds - line.block_seconds * line.mean_blocks


@cython.final
cdef class ReadCost:
    """A device counts as slow to start until it has shown otherwise."""

    def __cinit__(self):
        self.fixed_blocks, self.most_blocks = MOST_FIXED_BLOCKS, LONGEST_BLOCKS
        self.alone = Line(MOST_FIXED_BLOCKS * USUAL_BLOCK_SECONDS, USUAL_BLOCK_SECONDS, 0, 0, 0, 0, 0, 0)
        self.crowded = self.alone

    cpdef void note(self, double blocks, double seconds, uint32_t transfers, bint continued) noexcept:
        """In the time of one read, so many transfers ended, with so many blocks in all.

        A read that `continued` the last may have needed no seek, so it can only show the device to be slower.
        """
        cdef Line* line = &self.alone if transfers == 1 else &self.crowded
        blocks, seconds = blocks / transfers, seconds / transfers
        if seconds > LONG_SECONDS and blocks > 2 * self.fixed_blocks:
            self.most_blocks = min(self.most_blocks, <uint32_t>blocks // 2)
        elif seconds < LONG_SECONDS / 2 and blocks >= self.most_blocks:
            self.most_blocks = min(2 * self.most_blocks + 1, <uint32_t>LONGEST_BLOCKS)
        if seconds > (2 * (line.fixed_seconds + line.block_seconds * blocks) if continued else 0):
            fit(line, blocks, seconds)
        self.fixed_blocks = min(line.fixed_seconds / line.block_seconds, <double>MOST_FIXED_BLOCKS)
        if line.fixed_seconds < QUICK_SECONDS:
            self.fixed_blocks = 0
