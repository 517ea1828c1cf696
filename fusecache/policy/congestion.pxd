from libc.stdint cimport uint32_t, uint64_t

cdef enum:
    MOST_WATCHED = 16

cdef struct Queue:  # the reads, or the writes, of one cache device
    uint32_t transfers
    uint64_t bytes
    double heard_at   # its last answer, or when it last became busy
    double struck_at
    uint32_t excused  # so many were under way at the last strike, and have yet to end
    int strikes       # since its last answer in time
    int hold          # ticks until it is tried again


cdef class Congestion:
    cdef Queue queues[MOST_WATCHED][2]
    cdef double thresholds[2]
    cdef readonly uint32_t slow_reads, slow_writes  # a bit for each cache device

    cpdef double began(self, int cache, bint write, uint64_t size, double now) noexcept
    cpdef void ended(self, int cache, bint write, uint64_t size, double due, double now) noexcept
    cdef double patience(self, int cache, bint write) noexcept
    cdef void look_for_stall(self, int cache, bint write, double now) noexcept
    cdef void strike(self, int cache, bint write, double now) noexcept
    cdef void hold(self, int cache, bint write, int ticks) noexcept
