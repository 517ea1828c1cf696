"""The inner loop of an untimed replay: it hands requests to a volume for as long as they end at once."""

from libc.stdint cimport int64_t, uint8_t

from fusecache.devices.core cimport WRITE, Buffer, Op
from fusecache.engine.volume.request cimport AwaitedRequest
from fusecache.engine.volume.volume cimport Volume


cdef class Feeder:
    cdef Volume volume
    cdef Buffer data
    cdef readonly AwaitedRequest unfinished

    def __init__(self, Volume volume not None, Buffer data not None):
        """Every write is of `data`."""
        self.volume, self.data = volume, data

    def feed(
        self, const uint8_t[::1] ops, const int64_t[::1] offsets, const int64_t[::1] lengths,
        size_t at, size_t end,
    ):
        """Returns where to go on, once `unfinished` is seen to and the engine's tasks have had a turn."""
        cdef AwaitedRequest request
        self.unfinished = None
        while at < min(end, <size_t>ops.shape[0]):
            request = AwaitedRequest.__new__(AwaitedRequest)
            request.op, request.offset, request.length = <Op>ops[at], offsets[at], lengths[at]
            if request.op == WRITE:
                if request.length > self.data.size:
                    raise ValueError("the write does not fit its buffer")
                request.buffer = self.data
            self.volume.start(request)
            at += 1
            if request.deferred or not request.waiter.woken:
                self.unfinished = request
                break
        return at
