"""The wrapper through which the engine uses every device: it counts, and it bounds every wait."""

cimport cython
from libc.errno cimport ENODEV, ENOSPC, ESHUTDOWN, ETIMEDOUT

from fusecache.devices.core cimport FLUSH, READ, WRITE, now_ns


@cython.final
cdef class GuardedIo(Io):
    cdef Guard guard
    cdef Io outer
    cdef uint64_t began
    cdef double read_began

    cpdef complete(self, int error):
        cdef Guard guard = self.guard
        cdef Io outer = self.outer
        guard.answered_at = guard.seconds
        if self.op == FLUSH:
            guard.past_losses += error != 0
        elif self.op != READ:
            guard.writes_ended += 1
        elif not error:
            guard.reads_done += 1
            guard.read_seconds += guard.now() - self.read_began
        if outer is None:
            guard.overdue -= 1
            return
        self.outer = None
        del guard.under_way[self]
        guard.account(outer, error)
        outer.complete(error)


cdef class Guard(Device):
    """Fails the transfers of a device that is absent or has stopped answering.

    A write that was given up may still land. So nothing more is sent until every overdue transfer has
    ended, or it could overwrite newer data. Time is counted in calls of `tick`: a server that was stopped
    for a while does not blame its devices.
    """

    def __init__(self, Device inner=None):
        self.under_way = {}
        if inner is not None:
            self.connect(inner)

    def connect(self, Device inner):
        """Takes a device, or another in place of one that has gone with its unflushed writes."""
        if self.inner is not None:
            self.past_losses = self.all_losses() + 1
        self.inner, self.errors_in_a_row, self.read_clock = inner, 0, inner.clock
        self.location, self.identity, self.holds_data = inner.location, inner.identity, inner.holds_data
        self.size_bytes = inner.size_bytes

    cpdef double now(self) except? -1:
        """In seconds, by the clock that the device keeps to."""
        return now_ns() * 1e-9 if self.read_clock is None else self.read_clock()

    @property
    def is_idle(self):
        return not self.under_way and not self.overdue

    def all_losses(self):
        """Grows whenever writes that had completed, but were not yet flushed, may have vanished."""
        return self.past_losses + (self.inner.losses if self.inner is not None else 0)

    def outage(self):
        return self.inner.outage() if self.inner is not None else None

    def silent_seconds(self):
        """For how long transfers have waited without any answer."""
        if self.under_way:
            return self.seconds - max((<GuardedIo>next(iter(self.under_way))).began, self.answered_at)
        return 0

    cpdef submit(self, Io io):
        self.write_buffer.submit(io) if self.held_writes else self.send(io)

    cdef send(self, Io io):
        cdef GuardedIo sent
        cdef int refusal = 0
        self.reads_under_way += io.op == READ
        if self.abandoned:
            refusal = ESHUTDOWN
        elif self.inner is None:
            refusal = ENODEV
        elif self.overdue:
            refusal = ETIMEDOUT
        elif io.offset + io.length > self.inner.size_bytes:
            refusal = ENODEV if io.op == READ else ENOSPC
        if refusal:
            self.account(io, refusal)
            io.complete(refusal)
            return
        sent = GuardedIo.__new__(GuardedIo)
        sent.op, sent.offset, sent.length = io.op, io.offset, io.length
        sent.buffer, sent.start = io.buffer, io.start
        sent.guard, sent.outer, sent.began = self, io, self.seconds
        if io.op == READ:
            sent.read_began = self.now()
        self.under_way[sent] = None
        self.inner.submit(sent)

    cdef void account(self, Io io, int error) noexcept:
        self.reads_under_way -= io.op == READ
        if error:
            self.errors += 1
            self.failed_writes += io.op != READ and not self.abandoned
            self.errors_in_a_row += 1
            self.last_error = error
            return
        self.errors_in_a_row = 0
        if io.op == READ:
            self.read_bytes += io.length
        elif io.op == WRITE:
            self.written_bytes += io.length

    def tick(self, uint64_t timeout_seconds):
        """Gives up after `timeout_seconds` with no answer at all, or thrice that for a single transfer."""
        cdef GuardedIo oldest
        self.seconds += 1
        if self.under_way:
            oldest = next(iter(self.under_way))
            if (
                self.seconds - max(oldest.began, self.answered_at) > timeout_seconds
                or self.seconds - oldest.began > 3 * timeout_seconds
            ):
                self.give_up(ETIMEDOUT)

    def abandon(self):
        """Fails all transfers, now and later, so that their tasks can end."""
        self.abandoned = True
        self.give_up(ESHUTDOWN)

    cdef give_up(self, int error):
        cdef GuardedIo sent
        cdef Io outer
        cdef list outers = []
        for sent in self.under_way:
            outers.append(sent.outer)
            sent.outer = None
        self.under_way = {}
        self.overdue += len(outers)
        for outer in outers:
            self.account(outer, error)
            outer.complete(error)
