"""One user to a device.

The lock on the file itself (flock, and O_EXCL on a block device) keeps other programs out. A lock on its
*key*, an abstract socket's name, also stops another fusecache that comes by a loop device or over NBD.
Neither leaves anything behind when its holder dies.
"""

import contextlib
import errno
import fcntl
import hashlib
import os
import socket
import struct
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from fusecache.devices import probing
from fusecache.devices.blocking import Descriptors
from fusecache.errors import FusecacheError
from fusecache.syscalls import memfd_create

# udev locks a disk for a moment after each change, so a refusal is only final after a while.
PATIENCE_SECONDS = 0.5
LATE_WRITES_SECONDS = 30.0
# Bytes that stand for a lock. Nothing reads or writes this far out, which matters where locks are mandatory.
USER_BYTE, TRANSFER_BYTE = 2**62, 2**62 + 2
QEMU_BYTES = (100, 200)
BYTE_LOCK = struct.Struct("hhqqi4x")


def in_use(location: str, user: str) -> FusecacheError:
    return FusecacheError(
        f"{location} is in use by {user}; stop that first, or name another device", errno.EBUSY
    )


def succeeds(attempt: Callable[[], object], seconds: float | None = None) -> bool:
    """Tries until the attempt no longer finds something busy, or the time is up."""
    deadline = time.monotonic() + (PATIENCE_SECONDS if seconds is None else seconds)
    while True:
        try:
            attempt()
            return True
        except OSError as error:
            if error.errno not in (errno.EBUSY, errno.EAGAIN, errno.EADDRINUSE):
                raise
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)


def lock_key(key: str, location: str, owner: Descriptors) -> int:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as holder:
        if not succeeds(lambda: holder.bind("\0" + _label_name(key))):
            raise in_use(location, labelled_user(key) or "another fusecache")
        holder.connect(holder.getsockname())  # so that nobody else can send to it
        with contextlib.suppress(BlockingIOError):
            while True:
                holder.recv(1, socket.MSG_DONTWAIT)
        return owner.keep(holder.detach())


def label(key: str, user: str, owner: Descriptors) -> None:
    """Leaves the user's name where a refused process can find it: in a memfd, which shows in /proc."""
    fd = owner.keep(memfd_create(_label_name(key)))
    os.write(fd, os.fsencode(user or "fusecache"))


def lock_file(fd: int, location: str, *, shared: bool) -> None:
    def attempt() -> None:
        # There flock covers all of the file's bytes, and would shut out our own second descriptor.
        if probing.filesystem_of(fd) in ("nfs", "smb"):
            _lock_bytes(fd, fcntl.F_OFD_SETLK, fcntl.F_RDLCK if shared else fcntl.F_WRLCK, USER_BYTE)
        else:
            fcntl.flock(fd, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)

    with _where_locks_work():
        if not succeeds(attempt):
            raise in_use(location, user_of(fd))
        if not shared and _is_locked(fd, *QEMU_BYTES):
            raise in_use(location, _process_with(fd) or "another program, such as qemu")


def outwait_late_writes(fd: int, location: str) -> None:
    """Waits until the transfers of an earlier user have ended, and marks `fd` for the next one to wait for.

    A transfer in flight keeps its descriptor's lock alive, even after its process was killed.
    """

    def attempt() -> None:
        if _is_locked(fd, TRANSFER_BYTE):
            raise OSError(errno.EBUSY, "")

    with _where_locks_work():
        if not succeeds(attempt, LATE_WRITES_SECONDS):
            raise FusecacheError(
                f"{location} has not finished the writes of its last user; try again once it answers",
                errno.EBUSY,
            )
        _lock_bytes(fd, fcntl.F_OFD_SETLK, fcntl.F_WRLCK, TRANSFER_BYTE)


def refuse_if_mounted_by_loop(location: str) -> None:
    """A filesystem on a loop device holds no lock on the file beneath."""
    path = os.path.realpath(location)
    for disk in Path("/sys/block").glob("loop*"):
        if probing.attribute(disk, "loop/backing_file") == path and _is_claimed(f"/dev/{disk.name}"):
            raise in_use(location, f"the loop device /dev/{disk.name}")


def user_of(fd: int) -> str:
    """Names whoever has this file or block device, as well as /proc allows."""
    return (
        labelled_user(probing.key_of(fd))
        or _filesystem_on(os.fstat(fd).st_rdev)
        or _process_with(fd)
        or "another program, a mounted partition or a volume built on it"
    )


def labelled_user(key: str) -> str | None:
    wanted = f"/memfd:{_label_name(key)} (deleted)"
    for pid, link, target in _descriptors():
        if target == wanted:
            with contextlib.suppress(OSError):
                return f"{os.fsdecode(link.read_bytes())} (process {pid})"
    return None


@contextlib.contextmanager
def _where_locks_work() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS):
            raise


def _label_name(key: str) -> str:
    return "fusecache-" + hashlib.sha256(os.fsencode(key)).hexdigest()[:32]


def _lock_bytes(fd: int, command: int, kind: int, start: int, length: int = 1) -> int:
    answer = fcntl.fcntl(fd, command, BYTE_LOCK.pack(kind, os.SEEK_SET, start, length, 0))
    return int(BYTE_LOCK.unpack(answer)[0])


def _is_locked(fd: int, start: int, length: int = 1) -> bool:
    return _lock_bytes(fd, fcntl.F_OFD_GETLK, fcntl.F_WRLCK, start, length) != fcntl.F_UNLCK


def _is_claimed(node: str) -> bool:
    try:
        os.close(os.open(node, os.O_RDONLY | os.O_EXCL))
    except PermissionError:
        return _filesystem_on(os.stat(node).st_rdev) is not None
    except OSError as error:
        return error.errno == errno.EBUSY
    return False


def _descriptors() -> Iterator[tuple[int, Path, str]]:
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError):
            for link in Path("/proc", pid, "fd").iterdir():
                with contextlib.suppress(OSError):
                    yield int(pid), link, os.readlink(link)


def _process_with(fd: int) -> str | None:
    path = os.readlink(f"/proc/self/fd/{fd}")
    for pid, _, target in _descriptors():
        if target == path and pid != os.getpid():
            return f"{probing.attribute(Path('/proc', str(pid)), 'comm')} (process {pid})"
    return None


def _filesystem_on(device: int) -> str | None:
    number = f"{os.major(device)}:{os.minor(device)}"
    for line in probing.attribute(Path("/proc/self"), "mountinfo").split("\n"):
        fields = line.split(" ")
        if fields[2:3] == [number]:
            return "the filesystem at " + fields[4].replace("\\040", " ")
    return None
