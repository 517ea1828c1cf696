# A block's past in one byte, its heat: two decaying counts of its reuses, and whether its last use wrote it.
#
#     7 6 5   4 3     2      1 0
#     slow    fast  written  0 0       The upper six bits are its kind. STRAY is a value of its own.

from libc.math cimport exp2f
from libc.stdint cimport uint8_t, uint16_t, uint64_t

from fusecache.policy.reuse cimport TURN

cdef enum:
    STRAY = 1  # came with a scan
    WRITTEN = 4
    KIND_SHIFT = 2
    FAST_SHIFT = 3
    SLOW_SHIFT = 5
    SLOW_HALF_LIFE = 8 * TURN
    FAST_HALF_LIFE = TURN // 2


cdef struct Decay:  # the shares of the two counts that are left at an age
    uint16_t age
    float slow
    float fast


cdef inline Decay decay_at(uint16_t age) noexcept:
    return Decay(age, exp2f(-age / <float>SLOW_HALF_LIFE), exp2f(-age / <float>FAST_HALF_LIFE))


cdef inline uint8_t reused(uint8_t heat, Decay decay, uint64_t random) noexcept:
    """The heat of a block that is used again. Its slow count is then at least 1."""
    cdef float[8] slow_counts = [0, 0.7, 1.25, 2.2, 4, 7, 12.5, 22]
    cdef float[4] fast_counts = [0, 0.25, 0.8, 2.5]
    cdef float slow = (slow_counts[heat >> SLOW_SHIFT] + 1) * decay.slow
    cdef float fast = (fast_counts[heat >> FAST_SHIFT & 3] + 1) * decay.fast
    # Rounding by chance lets a count climb in steps far larger than one.
    cdef int slow_code = max(code_of(slow, slow_counts, 7, (random & 0xffff) / <float>0x10000), 1)
    return slow_code << SLOW_SHIFT | code_of(fast, fast_counts, 3, 0.5) << FAST_SHIFT


cdef inline int code_of(float count, float* counts, int last, float rounding) noexcept:
    cdef int code = 0
    while code < last and count > counts[code] + rounding * (counts[code + 1] - counts[code]):
        code += 1
    return code
