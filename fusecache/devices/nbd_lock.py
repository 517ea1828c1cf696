"""The lock on an NBD export, which also carries its connection over to a successor.

A killed server's last writes may still be on their way, and must not land on top of its successor's. So a
copy of the connection waits in the lock socket's own queue, and whoever holds the lock next lets the NBD
server finish with it before connecting again.
"""

import contextlib
import errno
import os
import socket

import trio

from fusecache.devices import locking
from fusecache.devices.blocking import Descriptors
from fusecache.devices.uri import NbdUri


class ExportLock:
    """Holds on this host only: the protocol has no locks. Making one blocks."""

    def __init__(self, uri: NbdUri, user: str, lock_fd: int | None) -> None:
        self.descriptors = Descriptors()
        key = _key_of(uri)
        if lock_fd is None:
            self.fd = locking.lock_key(key, uri.shown, self.descriptors)
        else:
            self.fd = self.descriptors.keep(os.dup(lock_fd))
        locking.label(key, user, self.descriptors)

    def remember(self, connection: socket.socket) -> None:
        with self._queue() as queue:
            socket.send_fds(queue, [b"c"], [connection.fileno()])

    def forget(self) -> None:
        with self._queue() as queue, contextlib.suppress(BlockingIOError):
            queue.recv(1)

    async def outwait_last_connection(self) -> None:
        with self._queue() as queue:
            try:
                _, rights, _, _ = queue.recvmsg(
                    1, socket.CMSG_LEN(4), socket.MSG_PEEK | socket.MSG_CMSG_CLOEXEC
                )
            except BlockingIOError:
                return
        for _, _, number in rights:
            with trio.move_on_after(locking.LATE_WRITES_SECONDS) as limit:
                await _read_to_the_end(memoryview(number).cast("i")[0])
            if limit.cancelled_caught:
                raise OSError(errno.EBUSY, "the server has not finished with the last connection")
        self.forget()

    def _queue(self) -> socket.socket:
        queue = socket.socket(fileno=os.dup(self.fd))
        queue.setblocking(False)
        return queue


async def _read_to_the_end(fd: int) -> None:
    with trio.socket.socket(fileno=fd) as connection, contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_WR)
        while await connection.recv(1 << 20):
            pass


def _key_of(uri: NbdUri) -> str:
    """The same for the usual ways to write one address."""
    place = uri.host or "localhost"
    if uri.is_unix:
        place = os.path.realpath(uri.parameters["socket"])
    elif "+" not in uri.scheme:
        with contextlib.suppress(OSError, UnicodeError):
            place = min(str(found[4][0]) for found in socket.getaddrinfo(place.strip("[]"), None))
    return f"nbd:{place}:{int(uri.port)}/{uri.export}"
