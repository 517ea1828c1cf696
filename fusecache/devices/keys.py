"""The lock on a device's *key*, which stops another fusecache that comes by a loop device or over NBD.

It is an abstract socket's name, but each network namespace has its own of those. So it is also a byte's lock
on some directories, which holds against whoever sees one of them. Neither takes the right to write anything.
"""

import contextlib
import errno
import hashlib
import os
import socket
from collections.abc import Iterator, Sequence

from fusecache.devices import locking
from fusecache.devices.blocking import Descriptors
from fusecache.statedir import state_directory


def lock_key(
    key: str,
    location: str,
    owner: Descriptors,
    *,
    aliases: Sequence[str] = (),
    directories: Sequence[str] = ("/",),
    luggage: Sequence[int] = (),
) -> int:
    """Returns one descriptor that holds it all: a socket, with the others in a message in its own queue.

    `luggage` comes first in that message. The state directory is always among the directories.
    """
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as holder:

        def lock_directories() -> None:
            with contextlib.ExitStack() as stack:
                fds = list(_opened([*directories, str(state_directory())], stack))
                for fd in fds:
                    with locking.where_locks_work():
                        for byte in map(_byte_of, (key, *aliases)):
                            locking.hold_byte(fd, byte)
                            locking.refuse_if_held(fd, byte)
                socket.send_fds(holder, [b"k"], [*luggage, *fds])

        if locking.succeeds(lambda: holder.bind("\0" + locking.name_of(key))):
            holder.connect(holder.getsockname())  # so that nobody else can send to it
            with contextlib.suppress(BlockingIOError):
                while True:
                    holder.recv(1, socket.MSG_DONTWAIT)
            if locking.succeeds(lock_directories):
                return owner.keep(holder.detach())
    raise locking.in_use(location, locking.labelled_user(key) or "another fusecache")


def peek_at_descriptors(queue: int, count: int) -> list[int]:
    """Copies of the first descriptors in a socket's next message, if it has one. The message stays."""
    with socket.socket(fileno=os.dup(queue)) as copy:
        flags = socket.MSG_PEEK | socket.MSG_DONTWAIT | socket.MSG_CMSG_CLOEXEC
        try:
            _, rights, _, _ = copy.recvmsg(1, socket.CMSG_LEN(4 * count), flags)
        except BlockingIOError:
            return []
    fds = [fd for _, _, numbers in rights for fd in memoryview(numbers).cast("i")]
    if len(fds) < count:
        for fd in fds:
            os.close(fd)
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
    return fds


def _opened(directories: list[str], stack: contextlib.ExitStack) -> Iterator[int]:
    """Each that can be opened, and each only once: two opens would refuse each other."""
    seen = set()
    for directory in directories:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            fd = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, fd)
            status = os.fstat(fd)
            if (status.st_dev, status.st_ino) not in seen:
                seen.add((status.st_dev, status.st_ino))
                yield fd


def _byte_of(key: str) -> int:
    return int.from_bytes(hashlib.sha256(os.fsencode(key)).digest()[:7], "big")
