"""The part of libnbd that we use, loaded at run time so that fusecache installs and runs without it."""

import contextlib
import errno
import functools
import os
import select
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cffi

from fusecache.devices.uri import NbdUri
from fusecache.errors import FusecacheError
from fusecache.units import SECTOR_BYTES

LIBRARY = "libnbd.so.0"
READING, WRITING = 1, 2
FLAG_FUA, FLAG_FAST_ZERO = 0x01, 0x10
SIZE_MINIMUM, SIZE_PREFERRED, SIZE_MAXIMUM = 0, 1, 2
LARGEST_PAYLOAD = 32 << 20  # the protocol's default; some servers hang up on more
SILENCE_SECONDS = 30  # after which a host that acknowledges nothing counts as gone, unless it may yet write
FOR_EVER_MS = 2**31 - 1
TCP_RTO_MAX_MS = 44  # Linux 6.15; without it, the pause between two retransmissions grows to two minutes
LONGEST_RETRANSMISSION_PAUSE_MS = 10_000

ffi = cffi.FFI()
ffi.cdef("""
    typedef struct nbd_handle handle;
    typedef struct { int (*callback)(void *, int *); void *user_data; void (*free)(void *); } completion;
    handle *nbd_create(void);
    void nbd_close(handle *);
    const char *nbd_get_error(void);
    int nbd_get_errno(void);
    int nbd_set_debug(handle *, _Bool);
    int nbd_set_uri_allow_local_file(handle *, _Bool);
    int nbd_aio_connect_uri(handle *, const char *);
    int nbd_poll(handle *, int);
    int nbd_aio_is_connecting(handle *), nbd_aio_is_ready(handle *);
    int nbd_aio_is_dead(handle *), nbd_aio_is_closed(handle *), nbd_is_read_only(handle *);
    int nbd_can_flush(handle *), nbd_can_fua(handle *), nbd_can_trim(handle *);
    int nbd_can_zero(handle *), nbd_can_fast_zero(handle *), nbd_can_multi_conn(handle *);
    int64_t nbd_get_size(handle *), nbd_get_block_size(handle *, int);
    int nbd_aio_get_fd(handle *), nbd_aio_notify_read(handle *), nbd_aio_notify_write(handle *);
    unsigned nbd_aio_get_direction(handle *);
    int64_t nbd_aio_pread(handle *, void *, size_t, uint64_t, completion, uint32_t);
    int64_t nbd_aio_pwrite(handle *, const void *, size_t, uint64_t, completion, uint32_t);
    int64_t nbd_aio_zero(handle *, uint64_t, uint64_t, completion, uint32_t);
    int64_t nbd_aio_flush(handle *, completion, uint32_t);
    int nbd_aio_disconnect(handle *, uint32_t);
""")


@functools.cache
def library() -> Any:
    try:
        return ffi.dlopen(LIBRARY)
    except OSError:
        raise FusecacheError(
            "NBD devices need libnbd; install it (Debian and Ubuntu: apt install libnbd0)", errno.ELIBACC
        ) from None


@dataclass(frozen=True)
class Export:
    size_bytes: int
    block_bytes: int  # what we align to; the end of the export may cut the last block short
    payload_bytes: int
    preferred_bytes: int
    read_only: bool
    can_flush: bool
    can_fua: bool
    can_trim: bool
    can_zero: bool
    can_fast_zero: bool
    can_multi_conn: bool


class Connection:
    """A libnbd handle past its handshake. Making one blocks, on name lookup for one; using one never does."""

    handle: Any = None

    def __init__(self, uri: NbdUri, seconds: float) -> None:
        self.lib = library()
        self.handle = self.lib.nbd_create()
        self.commands: dict[int, tuple[Callable[[int], None], object]] = {}
        self._ended: list[tuple[int, int]] = []
        self._last_number = 0
        self._writes: set[int] = set()  # the numbers of those without an answer
        self._callback = ffi.callback("int(void *, int *)", functools.partial(_note_end, self._ended))
        try:
            self._shake_hands(uri, seconds)
            self.export = self._describe()
            # libnbd closes its own descriptor as soon as the connection dies, under whoever waits on it.
            self.socket = socket.socket(fileno=os.dup(self.lib.nbd_aio_get_fd(self.handle)))
        except BaseException:
            self._release()
            raise
        self._poll = select.poll()
        self._poll.register(self.socket, select.POLLIN)
        self._is_tcp = self.socket.family in (socket.AF_INET, socket.AF_INET6)
        if self._is_tcp:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, max(SILENCE_SECONDS // 3, 1))
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, max(SILENCE_SECONDS // 6, 1))
            with contextlib.suppress(OSError):
                self.socket.setsockopt(socket.IPPROTO_TCP, TCP_RTO_MAX_MS, LONGEST_RETRANSMISSION_PAUSE_MS)
        self._set_patience()

    @property
    def is_broken(self) -> bool:
        return bool(self.lib.nbd_aio_is_dead(self.handle) or self.lib.nbd_aio_is_closed(self.handle))

    def is_readable(self) -> bool:
        return bool(self._poll.poll(0))

    def wants(self, direction: int) -> bool:
        return bool(self.lib.nbd_aio_get_direction(self.handle) & direction)

    def notify(self, direction: int) -> None:
        if self.wants(direction):
            (self.lib.nbd_aio_notify_read if direction == READING else self.lib.nbd_aio_notify_write)(
                self.handle
            )

    def send(
        self, command: str, arguments: tuple[object, ...], flags: int, then: Callable[[int], None]
    ) -> None:
        """Queues a command. `then` gets its errno from a later `deliver`, unless the connection is closed."""
        number = self._last_number = self._last_number + 1
        self.commands[number] = then, arguments
        if command in ("pwrite", "zero"):
            self._writes.add(number)
            if len(self._writes) == 1:
                self._set_patience()
        completion = (self._callback, ffi.cast("void *", number), ffi.NULL)
        if getattr(self.lib, f"nbd_aio_{command}")(self.handle, *arguments, completion, flags) < 0:
            self._ended.append((number, self.lib.nbd_get_errno() or errno.EIO))

    def move(
        self, command: str, data: memoryview, offset: int, flags: int, then: Callable[[int, int], None]
    ) -> None:
        """Sends as much of a `pread` or `pwrite` as one command takes. `then` gets its length and errno."""
        length = min(len(data), self.export.payload_bytes)
        inside = min(length, self.export.size_bytes - offset)
        if offset + inside == self.export.size_bytes:  # the rest is what a short last block lacks
            length = len(data)
            if command == "pread":
                data[inside:] = bytes(length - inside)
        self.send(command, (ffi.from_buffer(data), inside, offset), flags, functools.partial(then, length))

    @property
    def has_results(self) -> bool:
        return bool(self._ended)

    def deliver(self) -> None:
        """libnbd holds its lock while it calls back, so results wait here until it has returned."""
        while self._ended:
            number, error = self._ended.pop(0)
            if number in self._writes and not (error and self.is_broken):
                self._writes.remove(number)
                if not self._writes:
                    self._set_patience()
            if command := self.commands.pop(number, None):
                command[0](error)

    def close(self) -> None:
        if self.handle is not None and self.lib.nbd_aio_is_ready(self.handle):
            self.lib.nbd_aio_disconnect(self.handle, 0)
        self._release()
        self.socket.close()
        self.commands.clear()
        self._writes.clear()

    def _set_patience(self) -> None:
        """While a write has no answer, only the server may end the connection.

        Our timeout would take back nothing that it has received: it could still write that, on top of what
        the next connection has flushed. The timeout also strikes a live server that has stopped reading.
        """
        if self._is_tcp:
            patience_ms = FOR_EVER_MS if self._writes else SILENCE_SECONDS * 1000
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, patience_ms)

    def _release(self) -> None:
        handle, self.handle = self.handle, None
        if handle is not None:
            self.lib.nbd_close(handle)

    __del__ = _release  # for a handshake that ends after its caller was cancelled

    def _shake_hands(self, uri: NbdUri, seconds: float) -> None:
        lib, handle, deadline = self.lib, self.handle, time.monotonic() + seconds
        lib.nbd_set_debug(handle, False)  # LIBNBD_DEBUG would print credentials
        lib.nbd_set_uri_allow_local_file(handle, True)
        result = lib.nbd_aio_connect_uri(handle, uri.full.encode())
        while result >= 0 and lib.nbd_aio_is_connecting(handle):
            if time.monotonic() > deadline:
                raise OSError(errno.ETIMEDOUT, f"no handshake within {seconds:g} s")
            result = lib.nbd_poll(handle, 100)
        if not lib.nbd_aio_is_ready(handle):
            text = lib.nbd_get_error()
            reason = os.fsdecode(ffi.string(text)).partition(": ")[2] if text else "the server hung up"
            raise OSError(lib.nbd_get_errno() or errno.EIO, uri.without_secrets(reason))

    def _describe(self) -> Export:
        lib, handle = self.lib, self.handle
        size = lib.nbd_get_size(handle)
        if size < 0:
            raise OSError(errno.EFBIG, "the export's size is out of range")
        block = max(lib.nbd_get_block_size(handle, SIZE_MINIMUM), 1)
        payload = min(
            max(lib.nbd_get_block_size(handle, SIZE_MAXIMUM), 0) or LARGEST_PAYLOAD, LARGEST_PAYLOAD
        )
        abilities = ("can_flush", "can_fua", "can_trim", "can_zero", "can_fast_zero", "can_multi_conn")
        return Export(
            size_bytes=size - size % block,
            block_bytes=max(block, SECTOR_BYTES),  # as the protocol advises, and whatever the size
            payload_bytes=max(payload - payload % block, block),
            preferred_bytes=max(lib.nbd_get_block_size(handle, SIZE_PREFERRED), 0),
            read_only=lib.nbd_is_read_only(handle) > 0,
            **{name: getattr(lib, f"nbd_{name}")(handle) > 0 for name in abilities},
        )


def _note_end(ended: list[tuple[int, int]], number: Any, error: Any) -> int:
    ended.append((int(ffi.cast("uintptr_t", number)), error[0]))
    return 1  # retires the command
