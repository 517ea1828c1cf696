"""Reads the kernel's requests. I/O on an image goes straight to its volume, and all else to the relay."""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.errno cimport EAGAIN, ECONNABORTED, EINTR, EINVAL, ENODEV, ENOENT, ENOSPC, EOPNOTSUPP, errno
from libc.string cimport memcpy
from posix.uio cimport iovec, readv, writev

import logging
import os

from fusecache.devices.core cimport FLUSH, READ, WRITE, ZERO, new_buffer
from fusecache.engine.volume.request cimport Request
from fusecache.engine.volume.volume cimport Volume
from fusecache.fs.failures import errno_for, for_kernel, must_refuse_probe
from fusecache.fs.notes cimport Notes
from fusecache.fs.protocol import MAX_REQUEST_BYTES

cdef extern from "<linux/fuse.h>":
    enum: FUSE_READ, FUSE_WRITE, FUSE_FSYNC, FUSE_FALLOCATE, FUSE_GETATTR, FUSE_GETATTR_FH
    struct fuse_out_header:
        uint32_t len
        int error
        uint64_t unique
    struct fuse_write_out:
        uint32_t size, padding

cdef extern from "<linux/falloc.h>":
    enum: FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE

cdef extern from "<fcntl.h>":
    enum: O_DIRECT, O_DSYNC

cdef enum:
    COPIED_BYTES = 64 << 10  # a write up to this size is copied, so that it does not hold a buffer of 1 MiB
    SHALLOW_QUEUE = 8        # so many buffers of 1 MiB are kept for reuse
    SECTOR = 512
    PAGE = 4096
    SHORTEST_DIRECT_PART = 256 * SECTOR  # the kernel splits a direct write after 256 pages or vectors

log = logging.getLogger("fusecache")


@cython.final
cdef class Target:
    cdef Volume volume
    cdef object image
    cdef Notes notes
    cdef uint64_t inode
    cdef bytes attributes
    cdef uint64_t described_ns, described_second

    cdef bytes current_attributes(self, describe, bint is_for_read):
        """Each buffered read that follows a write asks for them, so they are kept for up to a second."""
        cdef uint64_t shown_ns = self.notes.shared.shown_ns, second = self.volume.second
        cdef bint is_current = shown_ns and shown_ns == self.described_ns and second == self.described_second
        if not (is_for_read and is_current):
            self.attributes = describe(self.inode, is_for_read)
            self.described_ns, self.described_second = self.notes.shared.shown_ns, second
        self.notes.shared.has_attributes = True
        return self.attributes


@cython.final
cdef class KernelRequest(Request):
    cdef Requests requests
    cdef Target target
    cdef uint64_t unique, handle
    cdef uint32_t written_bytes
    cdef bint is_direct, must_flush, is_answered

    cpdef finish(self, int error):
        cdef fuse_write_out written = fuse_write_out(self.written_bytes, 0)
        if self.is_answered:
            return
        self.is_answered = True
        self.requests.unanswered -= 1
        if self.requests.pool.abandoned:  # the server is crashing, and its successor is to answer this
            return
        if self.written_bytes:
            self.note_write(error)
        elif self.op == FLUSH:
            error = error or self.target.notes.error_for_fsync(self.handle)
        if error:
            self.requests.reply(self.unique, for_kernel(error))
            if self.op == FLUSH and not self.written_bytes:
                self.target.notes.fsync_failed(self.handle)
        elif self.must_flush:
            flush = new_request(self.requests, self.target, self.unique, FLUSH)
            flush.handle, flush.offset, flush.written_bytes = self.handle, self.offset, self.written_bytes
            self.target.volume.start(flush)
        elif self.written_bytes:
            self.requests.reply(self.unique, 0, &written, sizeof(written))
        elif self.op == READ and self.length:
            self.requests.reply(self.unique, 0, self.buffer.data + self.start, self.length)
        else:
            self.requests.reply(self.unique, 0)

    cdef int note_write(self, int error) except -1:
        cdef Notes notes = self.target.notes
        if error:
            notes.write_failed(self.handle, self.offset, for_kernel(error))
        elif not self.is_direct or self.written_bytes >= SHORTEST_DIRECT_PART:
            notes.write_ended(self.offset + self.written_bytes)
        return notes.direct_write_ended(self.requests.fuse_fd, self.target.inode) if self.is_direct else 0

    cdef bint is_cut(self) noexcept:
        """Whether it seems to end inside a sector only because it has all the pages that a request may."""
        is_full = self.is_direct and self.length > 255 * PAGE
        return is_full and not self.must_flush and (self.offset + self.length) % SECTOR

    cpdef defer(self):
        self.requests.resume(self.target.image, self)


cdef KernelRequest new_request(Requests requests, Target target, uint64_t unique, Op op):
    cdef KernelRequest request = KernelRequest.__new__(KernelRequest)
    request.requests, request.target, request.unique, request.op = requests, target, unique, op
    requests.unanswered += 1
    return request


cdef Buffer new_payload(size_t size):
    """All its pages are there. A fault in a server that is being killed would fail the kernel's copy, and
    with it the request, which is then never sent again.
    """
    cdef Buffer buffer = new_buffer(size)
    cdef size_t page
    for page in range(size // PAGE):
        buffer.data[page * PAGE] = 0
    return buffer


@cython.final
cdef class Requests:
    def __init__(self, int fuse_fd, pool, forward, resume, describe, seams):
        self.seams, self.open_seams = seams, seams.open
        self.fuse_fd, self.pool = fuse_fd, pool
        self.forward, self.resume, self.describe = forward, resume, describe
        self.payload = new_payload(MAX_REQUEST_BYTES)
        self.targets = {}

    def set_images(self, images, notes):
        cdef Target target
        self.targets = {}
        for inode, image in images.items():
            target = self.targets[inode] = Target.__new__(Target)
            target.volume, target.image = <Volume?>image.volume, image
            target.notes, target.inode = <Notes?>notes[image.number], inode

    cdef bint take(self) except -1:
        """Starts on the kernel's next request, if it has one. A write's data lands page-aligned."""
        cdef iovec[2] parts = [iovec(&self.head, sizeof(Head)), iovec(self.payload.data, self.payload.size)]
        cdef ssize_t length
        cdef int error
        with nogil:
            length = readv(self.fuse_fd, parts, 2)
            error = errno
        if length > 0:
            self.dispatch(length)
        elif error == ENODEV or error == ECONNABORTED:
            self.is_disconnected = True
        elif error != EAGAIN and error != EINTR and error != ENOENT:
            raise OSError(error, os.strerror(error))
        return length > 0

    cdef int dispatch(self, size_t length) except -1:
        cdef uint32_t opcode = self.head.header.opcode
        cdef size_t in_head = min(length, sizeof(Head))
        if opcode in (FUSE_READ, FUSE_WRITE, FUSE_FSYNC, FUSE_FALLOCATE, FUSE_GETATTR):
            target = self.targets.get(self.head.header.nodeid)
            if target is not None:
                return self.serve(target)
        if opcode == FUSE_FALLOCATE:  # libfuse's ENOSYS would end discards on the whole mount
            return self.reply(self.head.header.unique, EOPNOTSUPP)
        head = PyBytes_FromStringAndSize(<char*>&self.head, in_head)
        self.forward(head + PyBytes_FromStringAndSize(self.payload.data, length - in_head))
        return 0

    cdef int serve(self, target) except -1:
        cdef uint32_t opcode = self.head.header.opcode
        cdef fuse_write_in* asked = &self.head.arguments.transfer
        cdef bytes attributes
        if opcode == FUSE_GETATTR:
            attributes = (<Target>target).current_attributes(
                self.describe, self.head.arguments.attributes.getattr_flags & FUSE_GETATTR_FH
            )
            return self.reply(self.head.header.unique, 0, <char*>attributes, len(attributes))
        if opcode == FUSE_FSYNC:
            (<Target>target).notes.fsync_began()
            (<Target>target).notes.expire_attributes(self.fuse_fd, (<Target>target).inode)
            return self.start(target, FLUSH, 0, 0)
        if opcode == FUSE_FALLOCATE:
            return self.fallocate(target)
        if opcode == FUSE_WRITE and asked.offset >= (<Target>target).volume.size_bytes:
            return self.reply(self.head.header.unique, ENOSPC)
        if opcode == FUSE_READ and not asked.flags & O_DIRECT:
            (<Target>target).notes.shared.has_pages = True
        if opcode == FUSE_READ and asked.size == 1:
            if must_refuse_probe((<Target>target).volume.size_bytes, asked.offset):
                return self.reply(self.head.header.unique, EINVAL)
        return self.start(target, READ if opcode == FUSE_READ else WRITE, asked.offset, asked.size)

    cdef int fallocate(self, target) except -1:
        cdef fuse_fallocate_in* asked = &self.head.arguments.fallocate
        cdef uint32_t action = asked.mode & ~FALLOC_FL_KEEP_SIZE
        cdef uint64_t unique = self.head.header.unique
        if asked.mode == action and asked.offset + asked.length > (<Target>target).volume.size_bytes:
            return self.reply(unique, ENOSPC)
        if action == FALLOC_FL_PUNCH_HOLE or action == FALLOC_FL_ZERO_RANGE:
            return self.start(target, ZERO, asked.offset, asked.length)
        return self.reply(unique, EOPNOTSUPP if action else 0)  # as on a disk, all of it is there already

    cdef int start(self, target, Op op, uint64_t offset, uint64_t length) except -1:
        """As on a disk, a request across the end is cut short."""
        cdef Volume volume = (<Target>target).volume
        cdef KernelRequest request = new_request(self, <Target>target, self.head.header.unique, op)
        request.handle, request.offset = self.head.arguments.transfer.fh, offset
        request.length = min(length, volume.size_bytes - min(offset, volume.size_bytes))
        try:
            if op == WRITE:
                request.written_bytes = request.length
                # After a direct write the kernel sends no FSYNC for O_SYNC, O_DSYNC or RWF_DSYNC.
                request.must_flush = self.head.arguments.transfer.flags & O_DSYNC
                request.is_direct = self.head.arguments.transfer.flags & O_DIRECT
                request.buffer = self.take_payload(length)
            elif op == ZERO and self.head.arguments.fallocate.mode & FALLOC_FL_ZERO_RANGE:
                request.buffer = new_buffer(0)  # which asks to keep the space
            if self.open_seams or request.is_cut():
                if self.seams.divert((<Target>target).image, request, request.is_cut()):
                    return 0
            volume.start(request)
        except Exception as error:
            request.finish(errno_for(error))
        return 0

    cdef Buffer take_payload(self, size_t length):
        """In a deep queue the next payload would be fresh memory, whose faults cost more than a copy."""
        cdef Buffer data
        if length <= COPIED_BYTES or (self.unanswered > SHALLOW_QUEUE and length <= self.payload.size // 2):
            data = new_buffer(length)
            memcpy(data.data, self.payload.data, length)
        else:
            data, self.payload = self.payload, new_payload(self.payload.size)
        return data

    cdef int reply(self, uint64_t unique, int error, const void* body=NULL, size_t length=0) except -1:
        cdef fuse_out_header header = fuse_out_header(sizeof(fuse_out_header) + length, -error, unique)
        cdef iovec[2] parts = [iovec(&header, sizeof(header)), iovec(<void*>body, length)]
        if writev(self.fuse_fd, parts, 2 if length else 1) < 0 and errno != ENOENT:  # ENOENT: it was aborted
            log.error("the kernel refused a reply: %s", os.strerror(errno))
        return 0
