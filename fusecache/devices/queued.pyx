"""What all real devices share: bounds, alignment, a queue of limited depth, and a close that never hangs."""

from libc.errno cimport EAGAIN, EINVAL, EIO, EOPNOTSUPP, EROFS

from collections import deque

import trio

from fusecache.devices.aligning import Aligner

from fusecache.devices.core cimport FLUSH, READ, WRITE, ZERO

CLOSE_GRACE_SECONDS = 0.5
# Each pause is one step longer than the last, which comes to 4.5 s in all.
MOST_RESENDS, RESEND_STEP_SECONDS = 300, 0.0001


cdef class Transfer:
    """An aligned `Io` in the hands of the kernel or a server.

    It keeps the buffer alive until it really ends, even if a close has failed its `Io` before that.
    """

    def view(self):
        return memoryview(self.buffer)[self.start:self.start + self.length]

    cpdef finish(self, int error):
        cdef QueuedDevice device = self.device
        cdef Io io = self.io
        if error == EAGAIN and io is not None and self.may_be_resent():
            trio.lowlevel.spawn_system_task(self.resend)
            return
        device.transfers.discard(self)
        device.started -= 1
        if device.backlog:
            device.start_backlog()
        if device.closed and not device.transfers:
            device.on_idle_after_close()
        if io is None:
            return
        if self.op == FLUSH and not error:
            error = device.error_after_flush()
        if error == EOPNOTSUPP and self.op == ZERO:
            device.zeroes_cheaply = False
            device.aligner.write_zeros(io)
        else:
            io.complete(error)
        if device.patches:
            device.aligner.advance()

    def may_be_resent(self):
        """io_uring passes on the EAGAIN of a driver that is short of something for a moment.

        A flush of the page cache reports a lost write only once, so a second one would vouch for it.
        """
        return self.resends < MOST_RESENDS and (self.op != FLUSH or self.device.alignment > 1)

    async def resend(self):
        self.resends += 1
        await trio.sleep(self.resends * RESEND_STEP_SECONDS)
        if self.device.closed:
            self.finish(EIO)
        else:
            self.device.start(self)


cdef class QueuedDevice(Device):
    """A subclass implements `start`, and sees only transfers that are in bounds and aligned."""

    def __cinit__(self):
        self.alignment, self.depth, self.lock_fd = 1, 128, -1
        self.transfers = set()
        self.backlog = deque()
        self.aligner = Aligner(self.enqueue, self.transfers, lambda: self.alignment)
        self.patches = self.aligner.patches

    cpdef submit(self, Io io):
        cdef int error = self.refusal(io)
        if error or (io.length == 0 and io.op != FLUSH):
            io.complete(error)
        elif (io.offset | io.length | io.start) & (self.alignment - 1) or self.patches:
            self.aligner.submit(io)
        else:
            self.enqueue(io)

    cdef int refusal(self, Io io) noexcept:
        if self.closed:
            return EIO
        # A deleted cache file may hold the only copy of dirty data. A backing file, which can be recognised
        # when it is put back, fails its reads too: it is only opened anew after errors in a row.
        if self.lasting_error and (io.op != READ or self.sign_of_change is not None):
            return self.lasting_error
        if io.offset > self.size_bytes or io.length > self.size_bytes - io.offset:
            return EINVAL
        return EROFS if self.read_only and (io.op == WRITE or io.op == ZERO) else 0

    cdef int error_after_flush(self) noexcept:
        """Why a flush that succeeded has made nothing safe, or 0."""
        return 0

    cpdef enqueue(self, Io io):
        if self.closed:
            return io.complete(EIO)
        cdef Transfer transfer = Transfer.__new__(Transfer)
        transfer.device, transfer.io, transfer.op = self, io, io.op
        transfer.offset, transfer.length = io.offset, io.length
        transfer.buffer, transfer.start = io.buffer, io.start
        self.transfers.add(transfer)
        if self.started < self.depth and not self.backlog:
            self.started += 1
            self.start(transfer)
        else:
            self.backlog.append(transfer)

    cdef start_backlog(self):
        # Transfers that fail inside `start` would otherwise recurse once for each one waiting.
        if self.starting:
            return
        self.starting = True
        try:
            while self.backlog and self.started < self.depth:
                self.started += 1
                self.start(self.backlog.popleft())
        finally:
            self.starting = False

    cpdef start(self, Transfer transfer):
        """Sees to it that `finish` is called once. EOPNOTSUPP for a ZERO has the zeros written instead."""
        raise NotImplementedError

    def on_idle_after_close(self):
        """Called when the last transfer that outlived `stop_transfers` has ended."""

    async def stop_transfers(self):
        """Gives the transfers under way a moment to end, then fails them and all later ones."""
        cdef Transfer transfer
        with trio.move_on_after(CLOSE_GRACE_SECONDS) as grace:
            grace.shield = True
            while self.transfers:
                await trio.sleep(0.002)
        self.closed = True
        abandoned = list(self.transfers)
        self.transfers.difference_update(self.backlog)
        self.backlog.clear()
        for transfer in abandoned:
            io, transfer.io = transfer.io, None
            if io is not None:
                io.complete(EIO)
        self.aligner.fail_waiting()
