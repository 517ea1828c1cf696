from libc.stdint cimport uint64_t

from fusecache.devices.core cimport Device, Io
from fusecache.devices.guard cimport Guard

cdef enum:
    PLACES = 16
    PLACE_BYTES = 64 << 10

cdef struct Place:
    uint64_t owner
    uint64_t offset
    uint64_t length  # 0 while it is free

cdef struct Shared:
    Place places[PLACES]
    char data[PLACES][PLACE_BYTES]


cdef class WriteBuffer(Device):
    cdef unsigned char[::1] memory
    cdef Shared* shared
    cdef uint64_t owner
    cdef Guard guard
    cdef list held

    cdef Io hold(self, Io write)
    cdef Io enter(self, int number, Io write)
    cdef list overlapping(self, Io io)
