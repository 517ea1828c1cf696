from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

cdef enum:
    TURN = 1024        # steps of the clock while as many blocks are missed as the cache holds
    HORIZON = 11585    # in steps; nothing is learnt about greater ages
    BANDS = 24         # of age, each 1.41 times as long as the one before; the last is beyond the horizon
    KINDS = 64
    QUICK = 4          # this bit of a kind says that the block's last uses came close together
    FAMILY_SHIFT = 3   # kinds that differ only in these low bits share their statistics while they have few

cdef struct Sample:
    uint16_t fingerprint
    uint16_t used_at
    uint16_t counted_age  # its wait is in the table up to this age
    uint8_t kind
    uint8_t waiting

cdef struct Evidence:
    float hits
    float wait  # in steps

cdef struct Outlook:
    float worth   # hits a turn from the block's slot, if it is kept for the best length of time
    float profit  # hits to expect, less the price of the slot meanwhile
    float life    # turns until it is no longer worth that price


cdef class ReuseTable:
    cdef uint16_t now
    cdef float price  # of a slot, in hits a turn
    cdef Sample* samples
    cdef uint32_t sample_count, sampled_below, next_sample
    cdef Evidence lasting[KINDS][BANDS]
    cdef Evidence recent[KINDS][BANDS]
    cdef Outlook outlooks[KINDS][BANDS]
    cdef uint8_t band_of[HORIZON + 1]

    cdef void used(self, uint64_t hashed, int kind) noexcept
    cdef void relabel(self, uint64_t hashed, int kind) noexcept
    cdef void step(self) noexcept

    cdef Sample* sample_for(self, uint64_t hashed) noexcept
    cdef void count_wait(self, Sample* sample) noexcept
    cdef float hit_rate(self, int kind, int band) noexcept
    cdef void forecast(self, int kind) noexcept


cdef inline Outlook* outlook(ReuseTable table, int kind, uint16_t age) noexcept:
    return &table.outlooks[kind][table.band_of[min(age, <uint16_t>HORIZON)]]
