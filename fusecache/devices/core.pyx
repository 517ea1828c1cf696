"""The device protocol: `submit` an `Io`, and the device calls its `complete` exactly once.

Callbacks let the fast path use a device without a trio task. Everything else awaits the thin coroutines
on `Device`. All of it runs on trio's thread.
"""

from cpython.buffer cimport PyBuffer_FillInfo
from libc.errno cimport EOPNOTSUPP
from libc.stdlib cimport free
from libc.string cimport memset
from posix.stdlib cimport posix_memalign

import os

import trio

cdef extern from *:
    """
    #ifdef __GLIBC__
    #include <malloc.h>
    #define trim_heap() malloc_trim(0)
    #else
    #define trim_heap()
    #endif
    """
    void trim_heap()

cdef enum:
    PAGE = 4096
    TRIM_BYTES = 256 << 10
    SIZE_CLASSES = 10          # 4 KiB to 2 MiB
    SPARES_PER_CLASS = 128
    SPARE_BYTES_PER_CLASS = 8 << 20

cdef void* spares[SIZE_CLASSES][SPARES_PER_CLASS]
cdef int spare_count[SIZE_CLASSES]
cdef bint class_used[SIZE_CLASSES]


cdef class Buffer:
    """Page-aligned memory, as O_DIRECT needs it. It lives as long as any `Io` or view refers to it."""

    def __init__(self, size_t size):
        """A buffer of zeros."""
        if self.data != NULL:
            raise TypeError("a buffer is made only once")
        allocate(self, size)
        memset(self.data, 0, size)

    @staticmethod
    def empty(size_t size):
        """A buffer of undefined content."""
        return new_buffer(size)

    @staticmethod
    def copy_of(data):
        view = memoryview(data).cast("B")
        buffer = new_buffer(len(view))
        memoryview(buffer)[:] = view
        return buffer

    def view(self):
        return memoryview(self)

    def __getbuffer__(self, Py_buffer* view, int flags):
        PyBuffer_FillInfo(view, self, self.data, self.size, 0, flags)

    def __dealloc__(self):
        cdef int kind = self.size_class
        if (
            self.data != NULL
            and kind < SIZE_CLASSES
            and spare_count[kind] < min(<int>SPARES_PER_CLASS, SPARE_BYTES_PER_CLASS // (PAGE << kind))
        ):
            spares[kind][spare_count[kind]] = self.data
            spare_count[kind] += 1
        else:
            free(self.data)


cdef int allocate(Buffer buffer, size_t size) except -1:
    cdef int kind = 0
    cdef void* memory = NULL
    while kind < SIZE_CLASSES and (<size_t>PAGE << kind) < size:
        kind += 1
    if kind < SIZE_CLASSES:
        class_used[kind] = True
    if kind < SIZE_CLASSES and spare_count[kind]:
        spare_count[kind] -= 1
        memory = spares[kind][spare_count[kind]]
    elif posix_memalign(&memory, PAGE, <size_t>PAGE << kind if kind < SIZE_CLASSES else size):
        raise MemoryError
    buffer.data, buffer.size, buffer.size_class = <char*>memory, size, kind
    return 0


def trim_buffers():
    """Gives back the spare buffers of each size that nobody has asked for since the last call."""
    cdef int kind
    cdef size_t freed_bytes = 0
    for kind in range(SIZE_CLASSES):
        while spare_count[kind] and not class_used[kind]:
            spare_count[kind] -= 1
            free(spares[kind][spare_count[kind]])
            freed_bytes += <size_t>PAGE << kind
        class_used[kind] = False
    if freed_bytes >= TRIM_BYTES:
        trim_heap()


cdef Buffer new_buffer(size_t size):
    cdef Buffer buffer = Buffer.__new__(Buffer)
    allocate(buffer, size)
    return buffer


cdef class Io:
    """One transfer between `length` bytes of a device at `offset` and `buffer` from `start` on."""

    def __init__(self, Op op, uint64_t offset=0, uint64_t length=0, Buffer buffer=None, size_t start=0):
        if op in (READ, WRITE) and (buffer is None or start > buffer.size or length > buffer.size - start):
            raise ValueError("the transfer does not fit its buffer")
        self.op, self.offset, self.length, self.buffer, self.start = op, offset, length, buffer, start

    def view(self):
        return memoryview(self.buffer)[self.start:self.start + self.length]

    cpdef complete(self, int error):
        """Called once, with 0 after the whole transfer or with an errno."""
        raise NotImplementedError


cdef class Waiter:
    """Lets one task wait for a callback. If that came already, waiting passes no checkpoint.

    The wait cannot be cancelled: a transfer that has begun owns its range until it ends.
    """

    cpdef wake(self):
        self.woken = True
        if self.task is not None:
            task, self.task = self.task, None
            trio.lowlevel.reschedule(task)

    async def wait(self):
        if not self.woken:
            self.task = trio.lowlevel.current_task()
            await trio.lowlevel.wait_task_rescheduled(refuse_abort)


def refuse_abort(raise_cancel):
    return trio.lowlevel.Abort.FAILED


cdef class AwaitedIo(Io):
    cdef readonly Waiter waiter
    cdef readonly int error

    def __cinit__(self):
        self.waiter = Waiter.__new__(Waiter)

    cpdef complete(self, int error):
        self.error = error
        self.waiter.wake()

    async def result(self):
        """Waits for the end of the transfer, and raises its OSError."""
        if not self.waiter.woken:
            await self.waiter.wait()
        if self.error:
            raise OSError(self.error, os.strerror(self.error))


cdef class CallbackIo(Io):
    """Calls `done` with 0 or an errno."""

    cdef object done

    def __init__(self, done, Op op, uint64_t offset=0, uint64_t length=0, Buffer buffer=None):
        if op in (READ, WRITE) and (buffer is None or length > buffer.size):
            raise ValueError("the transfer does not fit its buffer")
        self.done, self.op, self.offset, self.length, self.buffer = done, op, offset, length, buffer

    cpdef complete(self, int error):
        self.done(error)


cdef class Device:
    """A disk with a volatile write cache; core.pyi describes the attributes.

    Transfers may have any offset and length inside the device, and may end in any order. A FLUSH makes
    durable every WRITE and ZERO that completed before it was submitted. A ZERO makes a range read as zeros,
    and gives its space back where it can.
    """

    clock = None

    def __cinit__(self):
        self.location = self.identity = ""
        self.sector_bytes = 512
        self.holds_data = True

    def outage(self):
        """Why a device that reconnects by itself is out of reach now, or None."""
        return None

    cpdef submit(self, Io io):
        """Starts a transfer without blocking. It may complete before this returns; it never raises."""
        raise NotImplementedError

    def begin(self, Op op, uint64_t offset=0, uint64_t length=0, Buffer buffer=None, size_t start=0):
        """Starts a transfer whose `result` is awaited later, so that one task can have several under way."""
        io = AwaitedIo(op, offset, length, buffer, start)
        self.submit(io)
        return io

    async def read(self, offset, length):
        buffer = new_buffer(length)
        await self.begin(READ, offset, length, buffer).result()
        return buffer

    async def write(self, offset, data):
        buffer = data if isinstance(data, Buffer) else Buffer.copy_of(data)
        await self.begin(WRITE, offset, buffer.size, buffer).result()

    async def flush(self):
        await self.begin(FLUSH).result()

    async def zero(self, offset, length):
        await self.begin(ZERO, offset, length).result()

    async def trim(self, offset, length):
        """Leaves the range's content undefined. If this is cancelled, the trim may still go on."""
        raise OSError(EOPNOTSUPP, os.strerror(EOPNOTSUPP))

    @property
    def optimal_bytes(self):
        """The size of write that it takes best, such as a RAID's stripe; 0 if it names none."""
        return 0

    def set_patience(self, seconds):
        """For a device that reconnects by itself: how long a transfer waits for that."""

    async def measure(self):
        """Asks the device for its size again, and updates `size_bytes`."""
        return self.size_bytes

    async def modified_ns(self):
        """When the content last changed, for a device that can tell."""
        return None

    async def aclose(self):
        """Releases the device, without a flush. Returns promptly even if transfers hang."""
