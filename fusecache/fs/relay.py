"""Connects pyfuse3 to a mount that it did not make."""

import contextlib
import ctypes
import os
import socket
import struct
from collections import deque

import pyfuse3
import trio

from fusecache.fs import protocol
from fusecache.fs.controlfiles import is_control
from fusecache.fs.protocol import IN_HEADER, OUT_HEADER

# A message on the socket is limited to about 200 KiB. Control files may read short and refuse long writes.
MAX_TRANSFER_BYTES = 128 << 10
# A request to a hung device holds its task, so there must be no shortage of those.
MAX_TASKS = 1 << 20
IDLE_TASKS = 16  # without the fast path, where each new one has 1 MiB to fill
M_PERTURB = -6

TRANSFER = struct.Struct("=16xI")  # the size in fuse_read_in and fuse_write_in
OPEN_IN = struct.Struct("=I")
OPEN_OUT = struct.Struct("=QI")
WRITE_HEADER_BYTES = IN_HEADER.size + 40
# Inodes need no counting, and a request is never abandoned halfway.
UNANSWERED = (protocol.FORGET, protocol.BATCH_FORGET, protocol.INTERRUPT)


class Relay:
    """pyfuse3 reads one end of a socket pair, and takes it for /dev/fuse."""

    def __init__(self, operations: pyfuse3.Operations, fuse_fd: int, abilities: protocol.Abilities) -> None:
        self._fuse_fd, self._abilities = fuse_fd, abilities
        self._socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._socket.setblocking(False)
        self._their_fd = theirs.detach()
        self._backlog: deque[bytes] = deque()
        self._has_backlog, self.disconnected = trio.Event(), trio.Event()
        self._direct_opens: set[int] = set()
        pyfuse3.init(operations, f"/dev/fd/{self._their_fd}", set())

    async def greet(self) -> None:
        """Takes libfuse through its INIT. The kernel had its answer long ago."""
        self._socket.send(protocol.init_for_libfuse())
        async with trio.open_nursery() as nursery:
            nursery.start_soon(pyfuse3.main)
            await trio.lowlevel.wait_readable(self._socket)
            nursery.cancel_scope.cancel()
        self._socket.recv(MAX_TRANSFER_BYTES)

    async def serve_without_fast_path(self) -> None:
        """Puts /dev/fuse itself in the socket's place."""
        trio.lowlevel.notify_closing(self._their_fd)
        os.set_blocking(self._fuse_fd, True)
        os.dup2(self._fuse_fd, self._their_fd, inheritable=False)
        # This has glibc fill what it allocates, and so libfuse's buffers; see `new_payload` for the reason.
        ctypes.CDLL(None).mallopt(M_PERTURB, 0xFF)
        await pyfuse3.main(IDLE_TASKS, MAX_TASKS)
        self.disconnected.set()

    async def serve(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(pyfuse3.main, 1, MAX_TASKS)
            nursery.start_soon(self._send_backlog)
            while True:
                await trio.lowlevel.wait_readable(self._socket)
                self.pass_replies()

    def forward(self, request: bytes) -> None:
        _, opcode, unique, inode = IN_HEADER.unpack_from(request)
        if opcode in UNANSWERED:
            return
        if opcode in (protocol.READ, protocol.WRITE):
            request = _shortened(request)
        elif opcode == protocol.OPEN and self._opens_image_directly(inode, request):
            self._direct_opens.add(unique)
        self._backlog.append(request)
        if not self._send_some():
            self._has_backlog.set()

    def pass_replies(self) -> None:
        """Also runs before each reply: libfuse would block our thread if it found the socket full."""
        with contextlib.suppress(BlockingIOError):
            while True:
                reply = bytearray(self._socket.recv(2 * MAX_TRANSFER_BYTES))
                _, error, unique = OUT_HEADER.unpack_from(reply)
                if unique in self._direct_opens:
                    self._direct_opens.remove(unique)
                    if not error:
                        _allow_parallel_writes(reply)
                protocol.send(self._fuse_fd, reply)

    def _opens_image_directly(self, inode: int, request: bytes) -> bool:
        (flags,) = OPEN_IN.unpack_from(request, IN_HEADER.size)
        return bool(flags & os.O_DIRECT) and not is_control(inode) and self._abilities.maps_direct_files

    def _send_some(self) -> bool:
        """Returns whether that was all."""
        with contextlib.suppress(BlockingIOError):
            while self._backlog:
                self._socket.send(self._backlog[0])
                self._backlog.popleft()
        return not self._backlog

    async def _send_backlog(self) -> None:
        while True:
            await self._has_backlog.wait()
            while not self._send_some():
                await trio.lowlevel.wait_writable(self._socket)
            self._has_backlog = trio.Event()


def _shortened(request: bytes) -> bytes:
    (size,) = TRANSFER.unpack_from(request, IN_HEADER.size)
    short = bytearray(request[: WRITE_HEADER_BYTES + MAX_TRANSFER_BYTES])
    struct.pack_into("=I", short, 0, len(short))
    struct.pack_into("=I", short, IN_HEADER.size + 16, min(size, MAX_TRANSFER_BYTES))
    return bytes(short)


def _allow_parallel_writes(reply: bytearray) -> None:
    """Without these flags, which pyfuse3 lacks, one slow write makes all other threads' writes wait."""
    handle, flags = OPEN_OUT.unpack_from(reply, OUT_HEADER.size)
    flags |= protocol.FOPEN_DIRECT_IO | protocol.FOPEN_PARALLEL_DIRECT_WRITES
    OPEN_OUT.pack_into(reply, OUT_HEADER.size, handle, flags)
