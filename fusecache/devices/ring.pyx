# distutils: libraries = uring
"""One io_uring for all the files and block devices of a trio run.

Transfers go to the kernel together, when trio's tasks have had their turn, and a task of the ring's own reaps
them. A busy loop saves wake-ups by calling `send` and `reap` itself.
"""

from cpython.ref cimport Py_DECREF, Py_INCREF
from libc.errno cimport EINTR, EIO
from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset

import logging
import math
import os
from collections import deque

import trio

from fusecache.devices.core cimport FLUSH, READ, WRITE

cdef extern from "<liburing.h>" nogil:
    """
    #include <linux/falloc.h>
    #ifndef IORING_SETUP_COOP_TASKRUN
    #define IORING_SETUP_COOP_TASKRUN 0
    #define IORING_SETUP_TASKRUN_FLAG 0
    #endif
    """
    struct io_uring:
        int ring_fd
    struct io_uring_params:
        unsigned flags, cq_entries
    struct io_uring_sqe:
        unsigned char flags
    struct io_uring_cqe:
        int res
    enum:
        IORING_SETUP_CQSIZE, IORING_SETUP_COOP_TASKRUN, IORING_SETUP_TASKRUN_FLAG
        IORING_FSYNC_DATASYNC, IOSQE_ASYNC, FALLOC_FL_PUNCH_HOLE, FALLOC_FL_KEEP_SIZE
    int io_uring_queue_init_params(unsigned entries, io_uring*, io_uring_params*)
    void io_uring_queue_exit(io_uring*)
    int io_uring_register_iowq_max_workers(io_uring*, unsigned* values)
    io_uring_sqe* io_uring_get_sqe(io_uring*)
    void io_uring_prep_read(io_uring_sqe*, int fd, void* data, unsigned length, uint64_t offset)
    void io_uring_prep_write(io_uring_sqe*, int fd, void* data, unsigned length, uint64_t offset)
    void io_uring_prep_fsync(io_uring_sqe*, int fd, unsigned flags)
    void io_uring_prep_fallocate(io_uring_sqe*, int fd, int mode, uint64_t offset, uint64_t length)
    void io_uring_sqe_set_data(io_uring_sqe*, void*)
    unsigned io_uring_sq_ready(io_uring*)
    int io_uring_submit(io_uring*)
    int io_uring_peek_cqe(io_uring*, io_uring_cqe**)
    void* io_uring_cqe_get_data(io_uring_cqe*)
    void io_uring_cqe_seen(io_uring*, io_uring_cqe*)

cdef enum:
    SUBMISSION_ENTRIES = 128
    COMPLETION_ENTRIES = 2048  # the kernel keeps any overflow
    # By default all files share four kernel workers a core, which one hung device would use up.
    KERNEL_WORKERS = 1 << 14
    LONGEST_CALL = 1 << 30

RETRY_SECONDS = 0.002


cdef class Ring:
    def __cinit__(self):
        cdef unsigned[2] workers = [KERNEL_WORKERS, 0]
        cdef io_uring* uring = <io_uring*>calloc(1, sizeof(io_uring))
        if uring == NULL:
            raise MemoryError
        # Cooperative completion saves an interrupt for each transfer; it needs Linux 5.19.
        cdef int error = set_up(uring, IORING_SETUP_COOP_TASKRUN | IORING_SETUP_TASKRUN_FLAG)
        if error:
            error = set_up(uring, 0)
        if not error and (error := -io_uring_register_iowq_max_workers(uring, workers)):
            io_uring_queue_exit(uring)
        if error:
            free(uring)
            raise OSError(error, os.strerror(error))
        self.uring, self.fd = uring, uring.ring_fd
        self.backlog = deque()
        self.sleep = trio.CancelScope()

    def before_io_wait(self, timeout):
        """The ring is a trio instrument."""
        self.send()

    cpdef int reap(self) except -1:
        """Completes the transfers that have ended, and returns their number. Never waits."""
        cdef io_uring_cqe* entry
        cdef Transfer transfer
        cdef int result, count = 0
        if self.in_flight == 0:
            return 0
        try:
            while io_uring_peek_cqe(<io_uring*>self.uring, &entry) == 0:
                transfer, result = <Transfer>io_uring_cqe_get_data(entry), entry.res
                io_uring_cqe_seen(<io_uring*>self.uring, entry)
                Py_DECREF(transfer)
                self.in_flight -= 1
                count += 1
                conclude(transfer, result)
        finally:
            self.send()
        return count

    cdef add(self, Transfer transfer, int fd, bint may_block):
        """With `may_block`, the kernel does not first try the transfer on our thread."""
        if self.uring == NULL:
            return transfer.finish(EIO)
        self.in_flight += 1
        if self.backlog or not self.prepare(transfer, fd, may_block):
            self.backlog.append((transfer, fd, may_block))

    cdef bint prepare(self, Transfer transfer, int fd, bint may_block) noexcept:
        cdef io_uring_sqe* entry = io_uring_get_sqe(<io_uring*>self.uring)
        cdef uint64_t offset = transfer.offset + transfer.done
        cdef unsigned length = min(transfer.length - transfer.done, <uint64_t>LONGEST_CALL)
        if entry == NULL:
            return False
        cdef char* data = NULL if transfer.buffer is None else transfer.buffer.data + transfer.start
        if transfer.op == READ:
            io_uring_prep_read(entry, fd, data + transfer.done, length, offset)
        elif transfer.op == WRITE:
            io_uring_prep_write(entry, fd, data + transfer.done, length, offset)
        elif transfer.op == FLUSH:
            io_uring_prep_fsync(entry, fd, IORING_FSYNC_DATASYNC)
        else:
            io_uring_prep_fallocate(
                entry, fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, transfer.length
            )
        if may_block:
            entry.flags |= IOSQE_ASYNC
        Py_INCREF(transfer)
        io_uring_sqe_set_data(entry, <void*>transfer)
        return True

    cdef send(self):
        cdef io_uring* uring = <io_uring*>self.uring
        while uring != NULL:
            while self.backlog:
                transfer, fd, may_block = self.backlog[0]
                if not self.prepare(transfer, fd, may_block):
                    break
                self.backlog.popleft()
            if io_uring_sq_ready(uring) == 0:
                return
            if io_uring_submit(uring) <= 0:
                # The kernel is short of memory or of room for completions; the entries stay queued.
                if self.sleep.deadline == math.inf:
                    trio.lowlevel.current_trio_token().run_sync_soon(self.retry_soon)
                return

    def retry_soon(self):
        self.sleep.deadline = min(self.sleep.deadline, trio.current_time() + RETRY_SECONDS)

    async def serve(self):
        try:
            while True:
                with self.sleep:
                    await trio.lowlevel.wait_readable(self.fd)
                self.sleep = trio.CancelScope()
                self.reap()
        finally:
            # Transfers that still hang keep their references, so the kernel never writes to freed memory.
            io_uring_queue_exit(<io_uring*>self.uring)
            free(self.uring)
            self.uring, self.in_flight = NULL, 0


cdef int set_up(io_uring* uring, unsigned flags) noexcept:
    cdef io_uring_params parameters
    memset(&parameters, 0, sizeof(parameters))
    parameters.flags, parameters.cq_entries = flags | IORING_SETUP_CQSIZE, COMPLETION_ENTRIES
    return -io_uring_queue_init_params(SUBMISSION_ENTRIES, uring, &parameters)


cdef conclude(Transfer transfer, int result):
    cdef bint moves_data = transfer.op == READ or transfer.op == WRITE
    if result > 0:
        transfer.done += result
    cdef bint is_short = result > 0 and moves_data and transfer.done < transfer.length
    if is_short or result == -EINTR and transfer.op != FLUSH:
        transfer.device.start(transfer)
    elif result == 0 and moves_data:
        transfer.finish(EIO)  # the device has shrunk
    else:
        transfer.finish(max(-result, 0))


rings = trio.lowlevel.RunVar("ring")


cpdef Ring current_ring():
    """The ring of this trio run, or None where io_uring is forbidden or older than Linux 5.15."""
    try:
        return rings.get()
    except LookupError:
        rings.set(None)
    if os.environ.get("FUSECACHE_IO_URING") == "0":
        return None
    try:
        ring = Ring()
    except OSError as error:
        logging.getLogger("fusecache").info("no io_uring (%s): using threads", error.strerror)
        return None
    trio.lowlevel.spawn_system_task(ring.serve)
    trio.lowlevel.add_instrument(ring)
    rings.set(ring)
    return ring
