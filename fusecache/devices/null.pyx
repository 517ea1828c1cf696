"""A device that keeps nothing and takes no time, for replays that only count."""

from libc.errno cimport EINVAL
from libc.stdint cimport uint64_t

from fusecache.devices.core cimport FLUSH, READ, WRITE, Device, Io


cdef class NullDevice(Device):
    cdef public uint64_t reads, writes, flushes, zeroes
    cdef public uint64_t read_bytes, written_bytes, zeroed_bytes

    def __init__(self, uint64_t size_bytes, *, str name="null"):
        self.location = name
        self.identity = f"null:{name}"
        self.size_bytes = size_bytes
        self.zeroes_cheaply = True
        self.holds_data = False

    def clock(self):
        return 0.0

    cpdef submit(self, Io io):
        if not self.contains(io):
            return io.complete(EINVAL)
        if io.op == READ:
            self.reads += 1
            self.read_bytes += io.length
        elif io.op == WRITE:
            self.writes += 1
            self.written_bytes += io.length
        elif io.op == FLUSH:
            self.flushes += 1
        else:
            self.zeroes += 1
            self.zeroed_bytes += io.length
        io.complete(0)

    cdef bint contains(self, Io io) noexcept:
        return io.offset <= self.size_bytes and io.length <= self.size_bytes - io.offset
