"""Lets a small write count as ended once it has been sent, as the volatile cache of a disk does.

Its data is held until it has really ended, in memory that outlives the server. Until then reads get that
data, while flushes and overlapping writes wait. A write that keeps failing stays held, and fails them.
"""

cimport cython
from libc.string cimport memcpy

from fusecache.devices.core cimport FLUSH, READ, WRITE, new_buffer

cdef extern from *:
    """
    #define store_length(place, value) __atomic_store_n(&(place)->length, value, __ATOMIC_RELEASE)
    """
    void store_length(Place* place, uint64_t value)

cdef enum:
    RETRIES = 2

WRITE_BUFFER_BYTES = sizeof(Shared)


@cython.final
cdef class Held(Io):
    cdef WriteBuffer home
    cdef Place* place
    cdef int retries_left
    cdef bint is_stalled  # it is not under way, and is tried again when something has to follow it
    cdef list followers

    cpdef complete(self, int error):
        cdef Follower follower
        if error and self.retries_left and not self.home.guard.read_only:
            self.retries_left -= 1
            return self.home.guard.send(self)
        self.is_stalled = error != 0
        if not error:
            self.leave()
        followers, self.followers = self.followers, []
        for follower in followers:
            follower.passed(error)

    cdef leave(self):
        self.home.held.remove(self)
        self.home.guard.held_writes -= 1
        if self.place.owner == self.home.owner:
            store_length(self.place, 0)

    cdef void lay_over(self, Io read) noexcept:
        cdef uint64_t start = max(self.offset, read.offset)
        cdef uint64_t end = min(self.offset + self.length, read.offset + read.length)
        memcpy(
            read.buffer.data + read.start + (start - read.offset),
            self.buffer.data + self.start + (start - self.offset),
            end - start,
        )


@cython.final
cdef class Follower:
    """A transfer that is sent once some held writes have ended."""

    cdef Guard guard
    cdef Io io
    cdef int ahead, error

    cdef passed(self, int error):
        self.ahead, self.error = self.ahead - 1, self.error or error
        if not self.ahead:
            self.io.complete(self.error) if self.error else self.guard.send(self.io)


@cython.final
cdef class OverlaidRead(Io):
    cdef Io outer
    cdef list held

    cpdef complete(self, int error):
        cdef Held write
        for write in self.held:
            write.lay_over(self)
        self.outer.complete(error)


cdef void aim_like(Io io, Io model) noexcept:
    io.op, io.offset, io.length = model.op, model.offset, model.length
    io.buffer, io.start = model.buffer, model.start


@cython.final
cdef class WriteBuffer(Device):
    """One device's share of the memory. Its guard passes it each transfer while any write is held."""

    def __init__(self, unsigned char[::1] memory not None, uint64_t owner, Guard guard not None):
        """Takes over the writes that an earlier server has left for this owner."""
        cdef Place place
        cdef int number
        self.memory, self.shared = memory, shared_in(memory)
        self.owner, self.guard, self.held = owner, guard, []
        for number in range(PLACES):
            place = self.shared.places[number]
            if place.length and place.owner == owner:
                data = new_buffer(place.length)
                memcpy(data.data, self.shared.data[number], place.length)
                (<Held>self.enter(number, Io(WRITE, place.offset, place.length, data))).is_stalled = True

    cdef Io hold(self, Io write):
        """Of a write that is under way, and whose buffer nobody will change. Returns what to complete when it
        ends; or None, and then it has to be waited for. So has any write to a device that has failed one.
        """
        cdef Place* place
        cdef int number
        if write.length > PLACE_BYTES or self.guard.failed_writes or self.overlapping(write):
            return None
        for number in range(PLACES):
            place = &self.shared.places[number]
            if not place.length:
                memcpy(self.shared.data[number], write.buffer.data + write.start, write.length)
                place.owner, place.offset = self.owner, write.offset
                store_length(place, write.length)
                return self.enter(number, write)
        return None

    cdef Io enter(self, int number, Io write):
        cdef Held held = Held.__new__(Held)
        aim_like(held, write)
        held.home, held.place = self, &self.shared.places[number]
        held.retries_left, held.followers = RETRIES, []
        self.held.append(held)
        self.guard.held_writes += 1
        self.guard.writes_ended += 1
        return held

    cdef list overlapping(self, Io io):
        """None if there is none."""
        cdef Held write
        cdef list found = None
        for write in self.held:
            if write.offset < io.offset + io.length and io.offset < write.offset + write.length:
                found = (found or []) + [write]
        return found

    cpdef submit(self, Io io):
        cdef list held = list(self.held) if io.op == FLUSH else self.overlapping(io)
        if not held:
            self.guard.send(io)
        elif io.op == READ:
            read_through(self.guard, io, held)
        else:
            follow(self.guard, io, held)


cdef read_through(Guard guard, Io io, list held):
    """A read that one write covers does not need the device, which may be dead."""
    cdef Held write = held[0]
    if write.offset <= io.offset and io.offset + io.length <= write.offset + write.length:
        write.lay_over(io)
        return io.complete(0)
    cdef OverlaidRead read = OverlaidRead.__new__(OverlaidRead)
    aim_like(read, io)
    read.outer, read.held = io, held
    guard.send(read)


cdef follow(Guard guard, Io io, list held):
    cdef Follower follower = Follower.__new__(Follower)
    cdef Held write
    follower.guard, follower.io, follower.ahead = guard, io, len(held)
    for write in held:
        write.followers.append(follower)
    for write in held:
        if write.is_stalled:
            write.is_stalled = False
            guard.send(write)


cdef Shared* shared_in(unsigned char[::1] memory) except NULL:
    if memory.shape[0] < sizeof(Shared):
        raise ValueError("too little memory for the write buffer")
    return <Shared*>&memory[0]


def share_write_buffer(unsigned char[::1] memory not None, dict guards not None):
    """Among these guards, by a number that names each one's device for good. Forgets the writes of others."""
    cdef Shared* shared = shared_in(memory)
    cdef Guard guard
    cdef int number
    for number in range(PLACES):
        if shared.places[number].length and shared.places[number].owner not in guards:
            store_length(&shared.places[number], 0)
    for owner, guard in guards.items():
        if guard.write_buffer is None:
            guard.write_buffer = WriteBuffer(memory, owner, guard)


def forget_failed_writes(Guard guard not None):
    """For a device none of whose dirty data is needed any more."""
    cdef Held write
    for write in list((<WriteBuffer>guard.write_buffer).held) if guard.held_writes else ():
        if write.is_stalled:
            write.leave()
