"""A request to an image, from its start to its one answer."""

from fusecache.devices.core cimport WRITE, ZERO, now_ns

cdef extern from *:
    int leading_zeros "__builtin_clzll"(unsigned long long)

COUNTER_BYTES = sizeof(Counters)


cdef class Handler:
    """Whoever has started a request, counts it, and hears of its transfers."""

    cdef int transferred(self, Request request, Transfer transfer) except -1:
        raise NotImplementedError

    cdef int part_read(self, Request request) except -1:
        raise NotImplementedError


cdef class Request(Listener):
    """A READ, WRITE, FLUSH or ZERO (a discard) of an image. It is started once, and ends in one `finish`."""

    def __init__(self, Op op, uint64_t offset=0, uint64_t length=0, Buffer buffer=None, size_t start=0):
        if op == WRITE and (buffer is None or start > buffer.size or length > buffer.size - start):
            raise ValueError("the write does not fit its buffer")
        self.op, self.offset, self.length, self.buffer, self.start = op, offset, length, buffer, start

    cpdef finish(self, int error):
        raise NotImplementedError

    cpdef defer(self):
        """Must see to it that a task calls `Dispatch.resume` with this request."""
        raise NotImplementedError

    def view(self):
        if not self.length:
            return memoryview(b"")
        return memoryview(self.buffer)[self.start:self.start + self.length]

    cpdef end(self, int error):
        cdef Counters* counters = self.handler.counters
        cdef uint64_t spent = now_ns() - self.began_ns
        cdef int power = 0 if spent <= 1000 else 64 - leading_zeros((spent - 1) // 1000)
        if self.origin == USER and self.obstacle != TOO_LONG:
            counters.latency_ns[<int>self.op] += spent
            counters.latency_bins[<int>self.op][min(power, LATENCY_BINS - 1)] += 1
            if error:
                counters.failed_requests += 1
            elif self.op == WRITE:
                counters.written_bytes += self.length
            elif self.op == ZERO:
                counters.discarded_bytes += self.length
        self.finish(error)

    cdef int stall(self, Obstacle obstacle) except -1:
        self.obstacle = obstacle
        self.defer()
        return 0

    cdef int transferred(self, Transfer transfer) except -1:
        return self.handler.transferred(self, transfer)


cdef class AwaitedRequest(Request):
    """For a caller that has a task: it waits, and resumes the request itself if that was `deferred`."""

    def __cinit__(self):
        self.waiter = Waiter.__new__(Waiter)

    cpdef finish(self, int error):
        self.error, self.deferred = error, False
        self.waiter.wake()

    cpdef defer(self):
        self.deferred = True
        self.waiter.wake()

    def wait(self):
        return self.waiter.wait()
