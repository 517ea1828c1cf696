"""Memory for the arrays that grow with the cache. Getting it, growing it and freeing it hold up no request.

A large piece is a mapping of its own, in huge pages where the kernel has them. It takes up no RAM until it is
used, grows by moving page tables, and is given back by a thread. A small one is malloc's, where
AddressSanitizer can watch it.
"""

cimport cython
from cpython.buffer cimport PyBuffer_FillInfo
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy
from posix.mman cimport (
    MADV_HUGEPAGE, MAP_ANONYMOUS, MAP_FAILED, MAP_PRIVATE, PROT_READ, PROT_WRITE, madvise, mmap, mremap,
    munmap,
)

cdef extern from "<sys/mman.h>":
    enum: MREMAP_FIXED, MREMAP_MAYMOVE

cdef extern from "<pthread.h>" nogil:
    ctypedef unsigned long pthread_t
    int pthread_create(pthread_t*, void*, void* (*)(void*) noexcept nogil, void*)
    int pthread_detach(pthread_t)

cdef enum:
    SMALLEST_PAGE = 4 << 10
    LARGEST_PAGE = 64 << 10
    HUGE_PAGE = 2 << 20
    LEAST_MAPPED = 4 << 20
    UNMAPPED_AT_ONCE = 64 << 20  # other calls to mmap wait meanwhile


cdef inline size_t rounded(size_t size, size_t unit) noexcept nogil:
    return (size + unit - 1) // unit * unit


cdef char* mapped(size_t length) noexcept:
    """Every mapping starts on a huge page, so that those stay whole when they move to another."""
    cdef void* area = mmap(
        NULL, length + HUGE_PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0
    )
    if area == MAP_FAILED:
        return NULL
    cdef char* start = <char*>rounded(<size_t>area, HUGE_PAGE)
    cdef size_t before = start - <char*>area
    if before:
        munmap(area, before)
    munmap(start + length, HUGE_PAGE - before)
    madvise(start, length, MADV_HUGEPAGE)
    return start


cdef void* unmap(void* start) noexcept nogil:
    """The mapping's first word is its length."""
    cdef size_t part, length = (<size_t*>start)[0]
    while length:
        part = min(length, <size_t>UNMAPPED_AT_ONCE)
        length -= part
        munmap(<char*>start + length, part)
    return NULL


@cython.final
cdef class Memory:
    """`size` bytes, all zero at first."""

    def __cinit__(self, size_t size):
        self.size = size
        if size < LEAST_MAPPED:
            self.data = <char*>calloc(max(size, <size_t>1), 1)
        else:
            self.data = mapped(rounded(size, LARGEST_PAGE))
        if self.data == NULL:
            raise MemoryError

    def __dealloc__(self):
        cdef size_t length = rounded(self.size, LARGEST_PAGE)
        cdef pthread_t thread
        if self.data == NULL or self.size < LEAST_MAPPED:
            free(self.data)
            return
        if length > UNMAPPED_AT_ONCE:
            (<size_t*>self.data)[0] = length
            if pthread_create(&thread, NULL, unmap, self.data) == 0:
                pthread_detach(thread)
                return
        munmap(self.data, length)

    def __getbuffer__(self, Py_buffer* view, int flags):
        PyBuffer_FillInfo(view, self, self.data, self.size, False, flags)
        self.views += 1

    def __releasebuffer__(self, Py_buffer* view):
        self.views -= 1

    cpdef Memory grown(self, size_t size):
        """What takes the place of this memory: the same content, and zeros up to at least `size`.

        If somebody has a view of it, the content is copied and the view keeps the old.
        """
        if size <= self.size:
            return self
        cdef Memory larger = Memory(size)
        if self.views or self.size < LEAST_MAPPED:
            memcpy(larger.data, self.data, self.size)
            return larger
        cdef size_t old = rounded(self.size, LARGEST_PAGE), new = rounded(size, LARGEST_PAGE)
        if mremap(self.data, old, new, MREMAP_MAYMOVE | MREMAP_FIXED, larger.data) == MAP_FAILED:
            larger.data = NULL  # the kernel may have unmapped it already
            raise MemoryError
        self.data, self.size = NULL, 0
        return larger

    def touch(self, size_t start, size_t end):
        """Has the kernel supply these pages now, so that no request has to wait for them."""
        cdef volatile char* data = self.data
        start, end = start // SMALLEST_PAGE * SMALLEST_PAGE, min(end, self.size)
        while start < end:
            data[start] = data[start]
            start += SMALLEST_PAGE
