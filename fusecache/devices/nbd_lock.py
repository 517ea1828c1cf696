"""The lock on an NBD export, which also carries its connection over to a successor.

A killed server's last writes may still be on their way, and must not land on top of its successor's. So a
copy of the connection waits in a queue inside the lock, and whoever holds the lock next lets the NBD
server finish with it before connecting again.
"""

import contextlib
import errno
import ipaddress
import os
import socket

import trio

from fusecache.devices import keys, locking
from fusecache.devices.blocking import Descriptors
from fusecache.devices.uri import NbdUri


class ExportLock:
    """Holds on this host only: the protocol has no locks. Making one blocks."""

    def __init__(self, uri: NbdUri, user: str, lock_fd: int | None) -> None:
        self.descriptors = Descriptors()
        place = _place_of(uri)
        key = f"nbd:{place}:{int(uri.port)}/{uri.export}"
        if lock_fd is None:
            self.fd = self._lock(uri, place, key)
        else:
            self.fd = self.descriptors.keep(os.dup(lock_fd))
        self._inlet, self._outlet = map(self.descriptors.keep, keys.peek_at_descriptors(self.fd, 2))
        locking.label(key, user, self.descriptors)

    def remember(self, connection: socket.socket) -> None:
        with socket.socket(fileno=os.dup(self._inlet)) as inlet:
            socket.send_fds(inlet, [b"c"], [connection.fileno()])

    def forget(self) -> None:
        with socket.socket(fileno=os.dup(self._outlet)) as outlet, contextlib.suppress(BlockingIOError):
            outlet.recv(1, socket.MSG_DONTWAIT)

    async def outwait_last_connection(self) -> None:
        for fd in keys.peek_at_descriptors(self._outlet, 1):
            with trio.move_on_after(locking.LATE_WRITES_SECONDS) as limit:
                await _read_to_the_end(fd)
            if limit.cancelled_caught:
                raise OSError(errno.EBUSY, "the server has not finished with the last connection")
            self.forget()

    def _lock(self, uri: NbdUri, place: str, key: str) -> int:
        if uri.is_unix:
            aliases = [f"nbd:{name}/{uri.export}" for name in _names_of_socket(place)]
            directories = ["/", os.path.dirname(place)]
        else:  # each network namespace has other servers on its loopback
            aliases, directories = [], [] if _is_loopback(place) else ["/"]
        inlet, outlet = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        with inlet, outlet:
            queue = [inlet.fileno(), outlet.fileno()]
            return keys.lock_key(
                key, uri.shown, self.descriptors, aliases=aliases, directories=directories, luggage=queue
            )


async def _read_to_the_end(fd: int) -> None:
    with trio.socket.socket(fileno=fd) as connection, contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_WR)
        while await connection.recv(1 << 20):
            pass


def _place_of(uri: NbdUri) -> str:
    """The same for the usual ways to write one address."""
    place = uri.host or "localhost"
    if uri.is_unix:
        place = os.path.realpath(uri.parameters["socket"])
    elif "+" not in uri.scheme:
        with contextlib.suppress(OSError, UnicodeError):
            place = min(str(found[4][0]) for found in socket.getaddrinfo(place.strip("[]"), None))
    return place


def _names_of_socket(path: str) -> list[str]:
    """Those that stay the same when its directory, or the socket alone, is mounted at another path."""
    try:
        directory, own = os.stat(os.path.dirname(path)), os.stat(path)
    except OSError:
        return []
    return [
        f"{directory.st_dev}:{directory.st_ino}/{os.path.basename(path)}",
        f"{own.st_dev}:{own.st_ino}:{own.st_mtime_ns}",  # its inode may go to another socket later
    ]


def _is_loopback(place: str) -> bool:
    try:
        return ipaddress.ip_address(place).is_loopback
    except ValueError:
        return False
