from libc.stdint cimport uint64_t

from fusecache.devices.core cimport Device, Io


cdef class Guard(Device):
    cdef readonly Device inner
    cdef dict under_way
    cdef uint64_t seconds, answered_at, past_losses
    cdef readonly bint abandoned
    cdef readonly int overdue, reads_under_way, last_error, errors_in_a_row
    cdef readonly uint64_t writes_ended, failed_writes
    cdef readonly uint64_t reads_done  # without an error
    cdef readonly double read_seconds  # the sum of their times
    cdef object read_clock, __weakref__
    cdef public uint64_t errors, read_bytes, written_bytes
    cdef public uint64_t data_bytes  # of a cache device: sent to its buckets of data
    cdef Device write_buffer
    cdef readonly int held_writes    # by that buffer

    cpdef double now(self) except? -1
    cdef send(self, Io io)
    cdef void account(self, Io io, int error) noexcept
    cdef give_up(self, int error)
