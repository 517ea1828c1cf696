"""Files and block devices, with three ways to move their data: io_uring, threads, and plain calls."""

from libc.errno cimport EINTR, EIO, ESTALE, errno
from libc.stdint cimport uint64_t
from posix.unistd cimport fdatasync, pread, pwrite

import contextlib
import os
from functools import partial

import trio

from fusecache.devices import trimming
from fusecache.devices.blocking import in_thread

from fusecache.devices.core cimport FLUSH, READ, WRITE, ZERO, Io, Op
from fusecache.devices.queued cimport QueuedDevice, Transfer
from fusecache.devices.ring cimport Ring, current_ring

cdef extern from "<fcntl.h>" nogil:
    enum:
        FALLOC_FL_PUNCH_HOLE, FALLOC_FL_KEEP_SIZE
    int fallocate(int fd, int mode, long long offset, long long length)

cdef extern from "<sys/stat.h>" nogil:
    struct statx_result "statx":
        unsigned stx_mask, stx_nlink
        uint64_t stx_size
    enum:
        AT_EMPTY_PATH, AT_STATX_DONT_SYNC, STATX_NLINK, STATX_SIZE
    int statx(int fd, const char* path, int flags, unsigned mask, statx_result*)


def device_for(opened):
    """The fastest device that never blocks trio's thread on this file."""
    if opened.in_memory:
        return MemoryFile(opened)
    return ThreadFile(opened) if current_ring() is None else RingFile(opened)


cdef class FileDevice(QueuedDevice):
    cdef readonly object opened
    cdef int fd
    cdef bint is_block, needs_a_name

    def __init__(self, opened):
        self.is_block, self.needs_a_name = opened.is_block, opened.needs_a_name
        self.opened, self.fd, self.lock_fd = opened, opened.fd, opened.lock_fd
        self.location, self.identity = opened.location, opened.identity
        self.size_bytes, self.sector_bytes = opened.size_bytes, opened.sector_bytes
        self.alignment, self.zeroes_cheaply = opened.alignment, opened.zeroes_cheaply
        self.read_only = opened.read_only

    @property
    def optimal_bytes(self):
        return self.opened.optimal_bytes

    cdef int error_after_flush(self) noexcept:
        """A file that was deleted or cut short has lost writes, though its flush succeeds.

        Cached attributes never wait for a device.
        """
        cdef statx_result status
        cdef unsigned wanted = STATX_NLINK | STATX_SIZE
        if self.is_block or statx(self.fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, wanted, &status):
            return self.lasting_error
        if self.needs_a_name and status.stx_mask & STATX_NLINK and status.stx_nlink == 0:
            self.lasting_error = ESTALE
        if not self.lasting_error and status.stx_mask & STATX_SIZE and status.stx_size < self.size_bytes:
            return EIO
        return self.lasting_error

    async def measure(self):
        if not self.closed and self.error_after_flush() == ESTALE:
            raise OSError(ESTALE, "the file has been deleted")
        self.size_bytes = await self.ask(self.opened.measure)
        self.alignment = self.opened.alignment
        return self.size_bytes

    async def modified_ns(self):
        return await self.ask(self.opened.modified_ns)

    async def trim(self, offset, length):
        """The thread has a descriptor of its own, which keeps the next user waiting until the trim ends."""
        if self.closed:
            raise OSError(EIO, os.strerror(EIO))
        await in_thread(partial(trimming.trim, open(os.dup(self.fd), "rb", 0), offset, length))

    async def ask(self, question):
        if self.closed:
            raise OSError(EIO, os.strerror(EIO))
        return await in_thread(question)

    async def aclose(self):
        if self.closed:
            return
        await self.stop_transfers()
        self.lock_fd = -1
        # The kernel may look a queued transfer's descriptor up late, so its number must not be reused yet.
        if not self.transfers:
            await self.opened.for_io.aclose()
        await self.opened.for_lock.aclose()

    def on_idle_after_close(self):
        self.opened.for_io.close_soon()


cdef class RingFile(FileDevice):
    cdef Ring ring
    cdef bint may_block

    def __init__(self, opened):
        super().__init__(opened)
        self.ring, self.may_block = current_ring(), opened.may_block

    cpdef start(self, Transfer transfer):
        self.ring.add(transfer, self.fd, self.may_block)


cdef class ThreadFile(FileDevice):
    """Each device has threads of its own, so one that hangs takes none from the others."""

    def __init__(self, opened):
        super().__init__(opened)
        self.depth = 16

    cpdef start(self, Transfer transfer):
        deliver = partial(finish_from_thread, trio.lowlevel.current_trio_token(), transfer)
        try:
            trio.lowlevel.start_thread_soon(partial(self.work, transfer), deliver, "fusecache device")
        except RuntimeError:  # no more threads may be started
            transfer.finish(EIO)

    def work(self, Transfer transfer):
        cdef char* data = NULL if transfer.buffer is None else transfer.buffer.data + transfer.start
        cdef int error
        with nogil:
            error = perform(self.fd, transfer.op, data, transfer.offset, transfer.length)
        return error


def finish_from_thread(token, transfer, outcome):
    with contextlib.suppress(trio.RunFinishedError):
        token.run_sync_soon(transfer.finish, outcome.unwrap())


cdef class MemoryFile(ThreadFile):
    """A file in tmpfs. Copying takes less time than handing it to a worker, which io_uring would do."""

    cpdef submit(self, Io io):
        if io.op == ZERO:  # freeing gigabytes takes too long for trio's thread
            return QueuedDevice.submit(self, io)
        cdef int error = self.refusal(io)
        if not error and io.op == FLUSH:
            error = self.error_after_flush()
        elif not error:
            error = perform(self.fd, io.op, io.buffer.data + io.start, io.offset, io.length)
        io.complete(error)


cdef int perform(int fd, Op op, char* data, uint64_t offset, uint64_t length) noexcept nogil:
    cdef ssize_t moved
    if op == FLUSH:
        return errno if fdatasync(fd) else 0
    while length:
        if op == READ:
            moved = pread(fd, data, length, offset)
        elif op == WRITE:
            moved = pwrite(fd, data, length, offset)
        elif fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length) == 0:
            return 0
        else:
            moved = -1
        if moved > 0:
            data, offset, length = data + moved, offset + moved, length - moved
        elif moved == 0:
            return EIO  # the device has shrunk
        elif errno != EINTR:
            return errno
    return 0
