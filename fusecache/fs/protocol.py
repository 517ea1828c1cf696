"""The few messages of the FUSE protocol (linux/fuse.h) that we speak without libfuse."""

import os
import select
import struct
from typing import NamedTuple

IN_HEADER = struct.Struct("=IIQQ16x")  # length, opcode, unique, inode
OUT_HEADER = struct.Struct("=IiQ")  # length, negative errno or notification, unique
INIT_IN = struct.Struct("=IIIII44x")  # major, minor, readahead, flags, more flags
INIT_OUT = struct.Struct("=IIIIHHIIHHI28x")
# Its lifetime; inode, size, blocks; three times and their nanoseconds; mode, links, owners, block size
ATTR_OUT = struct.Struct("=Q8x3Q3Q3I4I4xI4x")
LSEEK_IN, LSEEK_OUT = struct.Struct("=8xqI"), struct.Struct("=Q")  # offset, whence; offset

FORGET, OPEN, READ, WRITE, INIT, INTERRUPT, BATCH_FORGET, LSEEK = 2, 14, 15, 16, 26, 36, 42, 46
NOTIFY_INVAL_INODE, NOTIFY_RESEND = 2, 7
FOPEN_DIRECT_IO, FOPEN_PARALLEL_DIRECT_WRITES = 1 << 0, 1 << 6

ASYNC_READ = 1 << 0
BIG_WRITES = 1 << 5
AUTO_INVAL_DATA = 1 << 12
DO_READDIRPLUS = 1 << 13
ASYNC_DIO = 1 << 15
PARALLEL_DIROPS = 1 << 18
MAX_PAGES = 1 << 22
INIT_EXT = 1 << 30
DIRECT_IO_ALLOW_MMAP = 1 << 36
HAS_RESEND = 1 << 39

MAX_REQUEST_BYTES = 1 << 20
# All images share the kernel's queue of asynchronous requests, so a hung device could fill a short one.
# For an ordinary user the kernel lowers this to the module's max_user_bgreq.
MAX_BACKGROUND = 0xFFFF


class Abilities(NamedTuple):
    """What this kernel can do."""

    resends: bool  # it can repeat the requests that a dead server left unanswered (Linux 6.9)
    maps_direct_files: bool  # a file opened past the page cache can still be mapped (Linux 6.6)


def negotiate(fuse_fd: int, *, fast_path: bool) -> Abilities:
    """Answers the INIT request of a new mount. The terms then hold for every server that it will have."""
    request = os.read(fuse_fd, 2 * MAX_REQUEST_BYTES).ljust(IN_HEADER.size + INIT_IN.size, b"\0")
    unique = IN_HEADER.unpack_from(request)[2]
    _, minor, readahead, low, high = INIT_IN.unpack_from(request, IN_HEADER.size)
    offered = low | high << 32
    wanted = ASYNC_READ | BIG_WRITES | DO_READDIRPLUS | PARALLEL_DIROPS | MAX_PAGES
    if fast_path:
        # The kernel leaves the flush of an asynchronous O_DSYNC write to us, and pyfuse3 hides that flag.
        wanted |= ASYNC_DIO | INIT_EXT | DIRECT_IO_ALLOW_MMAP
        wanted |= AUTO_INVAL_DATA  # asynchronous writes need it; see notes.pyx
    flags = offered & wanted
    pages = MAX_REQUEST_BYTES // os.sysconf("SC_PAGE_SIZE")
    version, queue = (7, min(minor, 31)), (MAX_BACKGROUND, MAX_BACKGROUND)
    terms = (readahead, flags & 0xFFFFFFFF, *queue, MAX_REQUEST_BYTES, 1, pages, 0, flags >> 32)
    os.write(fuse_fd, message(0, unique, INIT_OUT.pack(*version, *terms)))
    return Abilities(bool(offered & HAS_RESEND), bool(flags & DIRECT_IO_ALLOW_MMAP))


def init_for_libfuse() -> bytes:
    """The INIT that libfuse insists on seeing first. It claims 7.13, as libfuse splices from 7.14 on."""
    body = INIT_IN.pack(7, 13, 1 << 17, ASYNC_READ | BIG_WRITES | DO_READDIRPLUS | MAX_PAGES, 0)
    return IN_HEADER.pack(IN_HEADER.size + len(body), INIT, 1, 0) + body


def message(code: int, unique: int, body: bytes = b"") -> bytes:
    return OUT_HEADER.pack(OUT_HEADER.size + len(body), code, unique) + body


def is_connected(fuse_fd: int) -> bool:
    """False once the mount is gone, or its connection was aborted."""
    poller = select.poll()
    poller.register(fuse_fd, select.POLLERR)
    return not poller.poll(0)


def send(fuse_fd: int, data: bytes | bytearray) -> None:
    """Sends a reply or a notification. Its request, its inode or the whole mount may have gone meanwhile."""
    try:
        os.write(fuse_fd, data)
    except OSError as error:
        if not isinstance(error, FileNotFoundError) and is_connected(fuse_fd):
            raise


def ask_to_resend(fuse_fd: int) -> None:
    send(fuse_fd, message(NOTIFY_RESEND, 0))


def forget_attributes(fuse_fd: int, inode: int) -> None:
    """A negative offset leaves the page cache alone, so this never waits for a request of ours."""
    send(fuse_fd, message(NOTIFY_INVAL_INODE, 0, struct.pack("=Qqq", inode, -1, 0)))
