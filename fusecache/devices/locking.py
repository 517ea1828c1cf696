"""One user to a device: the locks that other programs respect, and the names of those who hold them.

No lock leaves anything behind when its holder dies. Those between one fusecache and another are in keys.py.
"""

import contextlib
import errno
import fcntl
import hashlib
import os
import stat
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
# QEMU holds a byte for each permission that it uses, and another for each that it denies to others.
QEMU_USES, QEMU_DENIES = 100, 200
READ, WRITE, WRITE_UNCHANGED, RESIZE = range(4)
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


def label(key: str, user: str, owner: Descriptors) -> None:
    """Leaves the user's name where a refused process can find it: in a memfd, which shows in /proc."""
    fd = owner.keep(memfd_create(name_of(key)))
    os.write(fd, os.fsencode(user or "fusecache"))


def lock_file(fd: int, location: str, *, shared: bool) -> None:
    def attempt() -> None:
        if stat.S_ISBLK(os.fstat(fd).st_mode):
            # O_EXCL is the lock here. udev skips the events of a disk on which it gets no shared flock.
            fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
        elif probing.filesystem_of(fd) in ("nfs", "smb"):
            # There flock covers all of the file's bytes, and would shut out our own second descriptor.
            _lock_bytes(fd, fcntl.F_OFD_SETLK, fcntl.F_RDLCK if shared else fcntl.F_WRLCK, USER_BYTE)
        else:
            fcntl.flock(fd, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)

    with where_locks_work():
        if not succeeds(attempt):
            raise in_use(location, user_of(fd))
    uses = (READ,) if shared else (READ, WRITE, RESIZE)
    _lock_as_qemu_does(fd, location, uses, shared=shared)


def lock_beneath(fd: int, location: str, owner: Descriptors, *, shared: bool) -> None:
    """Keeps QEMU off the disk under a partition and the file under a loop device.

    It claims no use of them, since their other parts may be other devices of ours.
    """
    status = os.fstat(fd)
    if not stat.S_ISBLK(status.st_mode):
        return
    disk, start = probing.whole_disk(status)
    if start:
        path, number = f"/dev/{disk.name}", probing.attribute(disk, "dev").split(":")
        key = f"block:{os.makedev(*map(int, number))}"
    elif loop := probing.loop_under(fd, status):
        path, key = loop.path, loop.key
    else:
        return
    try:
        found = os.stat(path)
        # In another mount namespace the path may lead to something else.
        if key not in (f"block:{found.st_rdev}", f"file:{found.st_dev}:{found.st_ino}"):
            return
        lower = owner.keep(os.open(path, os.O_RDONLY))
    except OSError:
        return
    _lock_as_qemu_does(lower, location, (), shared=shared)
    lock_beneath(lower, location, owner, shared=shared)


def hold_byte(fd: int, byte: int) -> None:
    """Any number may hold one byte, and a descriptor that is open only for reading will do."""
    _lock_bytes(fd, fcntl.F_OFD_SETLK, fcntl.F_RDLCK, byte)


def refuse_if_held(fd: int, byte: int) -> None:
    """Raises what `succeeds` takes for busy, if the byte is held through another open of the file."""
    if _lock_bytes(fd, fcntl.F_OFD_GETLK, fcntl.F_WRLCK, byte) != fcntl.F_UNLCK:
        raise OSError(errno.EBUSY, os.strerror(errno.EBUSY))


def outwait_late_writes(fd: int, location: str) -> None:
    """Waits until the transfers of an earlier user have ended, and marks `fd` for the next one to wait for.

    A transfer in flight keeps its descriptor's lock alive, even after its process was killed.
    """
    with where_locks_work():
        if not succeeds(lambda: refuse_if_held(fd, TRANSFER_BYTE), LATE_WRITES_SECONDS):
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


def user_of(fd: int, otherwise: str = "another program, a mounted partition or a volume built on it") -> str:
    """Names whoever has this file or block device, as well as /proc allows."""
    return (
        labelled_user(probing.key_of(fd))
        or _filesystem_on(os.fstat(fd).st_rdev)
        or _process_with(fd)
        or otherwise
    )


def name_of(key: str) -> str:
    return "fusecache-" + hashlib.sha256(os.fsencode(key)).hexdigest()[:32]


def labelled_user(key: str) -> str | None:
    wanted = f"/memfd:{name_of(key)} (deleted)"
    for pid, link, target in _descriptors():
        if target == wanted:
            with contextlib.suppress(OSError):
                return f"{os.fsdecode(link.read_bytes())} (process {pid})"
    return None


@contextlib.contextmanager
def where_locks_work() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS):
            raise


def _lock_as_qemu_does(fd: int, location: str, uses: tuple[int, ...], *, shared: bool) -> None:
    """A writer denies reading too: what lies on a backing device is stale while there is dirty data."""
    denies = (WRITE, RESIZE) if shared else (READ, WRITE, WRITE_UNCHANGED, RESIZE)
    ours = [QEMU_USES + each for each in uses] + [QEMU_DENIES + each for each in denies]
    theirs = [QEMU_DENIES + each for each in uses] + [QEMU_USES + each for each in denies]
    if probing.filesystem_of(fd) == "smb":  # its locks are mandatory, and would fail our own writes there
        ours = []

    def attempt() -> None:
        for byte in ours:  # first, so that of two who come at once at least one sees the other
            hold_byte(fd, byte)
        for byte in theirs:
            refuse_if_held(fd, byte)

    with where_locks_work():
        if not succeeds(attempt):
            raise in_use(location, user_of(fd, otherwise="another program, such as qemu"))


def _lock_bytes(fd: int, command: int, kind: int, start: int) -> int:
    answer = fcntl.fcntl(fd, command, BYTE_LOCK.pack(kind, os.SEEK_SET, start, 1, 0))
    return int(BYTE_LOCK.unpack(answer)[0])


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
