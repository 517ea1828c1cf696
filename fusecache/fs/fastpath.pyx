"""The loop that serves images. It shares trio's thread, and hands it back as soon as trio has work."""

from libc.stdint cimport int64_t
from posix.time cimport timespec

import os

import trio

from fusecache.devices.core cimport now_ns
from fusecache.devices.ring cimport Ring, current_ring
from fusecache.fs.requests cimport Requests

cdef extern from "<poll.h>" nogil:
    struct pollfd:
        int fd
        short events, revents
    enum: POLLIN
    int ppoll(pollfd*, unsigned long count, const timespec* timeout, const void* signals)

cdef enum:
    BATCH = 16                 # requests taken for one submission to the ring
    SLICE_NS = 10_000_000      # a slice ends sooner if a timer of trio's is due
    SHARED_SLICE_NS = 100_000  # tasks that can run, and descriptors that are ready, wait this long at most
    DEVICE_SPIN_NS = 50_000    # about what it costs to sleep and be woken
    LONE_SPIN_NS = 250_000     # an SSD's flush, while one client waits and so leaves its core to us
    REQUEST_SPIN_NS = 100_000  # or as long as the last step took: a large request is slow to make, too
    LONGEST_SPIN_NS = 400_000
    LINGER_NS = 1_000_000      # so long after the last request, waiting is left to trio
    MAX_SKIPPED_SPINS = 64

cdef enum:
    FUSE, RING, TRIO


cdef class Runnable:
    """A trio instrument that counts the tasks waiting for their turn. Give it to `trio.run`."""

    cdef int count

    def task_scheduled(self, task):
        self.count += 1

    def before_task_step(self, task):
        self.count -= 1


cdef struct Spinning:
    # Spinning pays only while events follow each other closely. Each vain spin doubles the pause to the next.
    int pause, skips_left


cdef class FastPath:
    cdef Requests requests
    cdef Runnable runnable
    cdef Ring ring
    cdef pollfd[3] watched
    cdef int64_t worked_at, step_ns
    cdef Spinning[2] spinning  # for the next request, and for a device: their delays have nothing in common

    def __init__(self, Requests requests not None, Runnable runnable not None):
        self.requests, self.runnable, self.ring = requests, runnable, current_ring()
        self.watched[FUSE] = pollfd(requests.fuse_fd, POLLIN, 0)
        self.watched[RING] = pollfd(-1 if self.ring is None else self.ring.fd, POLLIN, 0)
        self.watched[TRIO] = pollfd(trio_epoll_fd(), POLLIN, 0)

    async def serve(self):
        """Returns when the mount has gone."""
        while not self.requests.is_disconnected:
            await trio.lowlevel.wait_readable(self.requests.fuse_fd)
            self.worked_at = now_ns()
            while now_ns() - self.worked_at < LINGER_NS and not self.requests.is_disconnected:
                due = trio.lowlevel.current_statistics().seconds_to_next_deadline * 1e9
                self.run_slice(int(min(max(due, SHARED_SLICE_NS), SLICE_NS)))
                await trio.lowlevel.checkpoint()

    cdef run_slice(self, int64_t length_ns):
        cdef int64_t now = now_ns()
        cdef int64_t end = now + length_ns, next_look = now + SHARED_SLICE_NS
        while now < end and not self.requests.is_disconnected:
            if self.step() or (not self.runnable.count and self.spin()):
                now = self.worked_at
                if now > next_look:
                    if self.runnable.count or self.trio_has_events(0):
                        return
                    next_look = now + SHARED_SLICE_NS
            elif self.runnable.count or self.trio_has_events(end - now):
                return
            else:
                now = now_ns()

    cdef bint step(self) except -1:
        """Serves what is ready, and returns whether anything was."""
        cdef int taken = 0
        cdef int64_t began = now_ns()
        while taken < BATCH and self.requests.take():
            taken += 1
        if self.ring is not None:
            self.ring.send()
        if not ((self.ring is not None and self.ring.reap()) or taken):
            return False
        self.worked_at = now_ns()
        self.step_ns = self.worked_at - began
        return True

    cdef bint spin(self) except -1:
        cdef Spinning* spinning = &self.spinning[self.requests.unanswered > 0]
        cdef int64_t patience = min(max(self.step_ns, <int64_t>REQUEST_SPIN_NS), <int64_t>LONGEST_SPIN_NS)
        if self.requests.unanswered:
            patience = LONE_SPIN_NS if self.requests.unanswered == 1 else DEVICE_SPIN_NS
        cdef int64_t end = self.worked_at + patience
        if now_ns() >= end:
            return False
        if spinning.skips_left:
            spinning.skips_left -= 1
            return False
        while now_ns() < end:
            if self.step():
                spinning.pause = 0
                return True
        spinning.skips_left = spinning.pause
        spinning.pause = min(2 * spinning.pause + 1, <int>MAX_SKIPPED_SPINS)
        return False

    cdef bint trio_has_events(self, int64_t wait_ns) noexcept:
        """Sleeps until anything happens. trio watches the ring too, but we can reap that ourselves."""
        cdef timespec timeout = timespec(0, wait_ns)
        cdef int ready
        cdef int first = FUSE if wait_ns else RING  # asking /dev/fuse takes a lock that its clients need
        with nogil:
            ready = ppoll(self.watched + first, 3 - first, &timeout, NULL)
        return ready > 0 and self.watched[TRIO].revents and not self.watched[RING].revents


def trio_epoll_fd():
    """trio does not tell its epoll descriptor, but a server has no other."""
    for entry in os.scandir("/proc/self/fd"):
        try:
            if os.readlink(entry.path) == "anon_inode:[eventpoll]":
                return int(entry.name)
        except FileNotFoundError:  # closed by another thread
            pass
    return -1
