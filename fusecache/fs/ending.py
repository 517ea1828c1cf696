"""Takes a mount down from outside: a live one that nobody uses, or a dead one."""

import contextlib
import errno
import fcntl
import os
import select
import time
from pathlib import Path

from fusecache.errors import FusecacheError
from fusecache.fs import mounting, users, verdict
from fusecache.fs.loops import loops_over
from fusecache.fs.session import SERVER_NAME
from fusecache.syscalls import pidfd_open
from fusecache.text import printable, shell_word

# udev opens a device for a moment after each change, and the kernel lets go of a file a moment late.
PATIENCE_SECONDS = 1.0
PREDECESSOR_SECONDS = 10.0
MAX_USERS_NAMED = 6


def refuse_if_busy(mountpoint: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while found := _obstacles(mountpoint):
        if time.monotonic() > deadline:
            raise _busy(mountpoint, found)
        time.sleep(0.1)


def release_loops(mountpoint: str) -> bool:
    """Returns whether there were any."""
    ours = [loop for loop in loops_over(mountpoint) if loop.is_ours()]
    for loop in ours:
        if users.users_of_loop(loop) or not loop.release():
            raise _busy(mountpoint, [users.describe(loop)])
    return bool(ours)


def unmount_and_wait(mountpoint: str, server_pid: int) -> verdict.Verdict | None:
    """Returns once the server and its supervisor have ended, and the devices are free.

    Their verdict is out of reach from another PID namespace.
    """
    supervisor, place = _watch_supervisor(server_pid)
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            mounting.unmount(mountpoint)
            break
        except FusecacheError as error:
            if error.errno != errno.EBUSY:
                raise
            if time.monotonic() > deadline:
                raise _busy(mountpoint, _obstacles(mountpoint)) from None
            time.sleep(0.05)
    if supervisor is None:
        lock_mountpoint(mountpoint)
    else:
        select.select([supervisor], [], [])
        os.close(supervisor)
    return None if place is None else verdict.read(place)


def clear_dead_mount(mountpoint: str) -> list[str]:
    """Returns advice on the loop devices that stay bound to the dead mount."""
    advice = [
        f"{loop.node} fails all I/O until you reattach it: unmount what is on it, then run "
        f"`losetup -d {loop.node}` and, once mounted, `fusecache loop {shell_word(mountpoint)} "
        f"{shell_word(os.path.basename(loop.file))}`"
        for loop in loops_over(mountpoint)
    ]
    mounting.unmount(mountpoint, lazy=True)
    return advice


def lock_mountpoint(mountpoint: str) -> None:
    """Locks the bare directory until this process and its forks have ended.

    An unmount returns before its server has saved the pool, so the next mount here waits for that.
    """
    with contextlib.suppress(OSError):
        fd = os.open(mountpoint, os.O_RDONLY | os.O_DIRECTORY)
        deadline = time.monotonic() + PREDECESSOR_SECONDS
        while time.monotonic() < deadline:
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return
            time.sleep(0.01)


def _obstacles(mountpoint: str) -> list[str]:
    loops = [loop for loop in loops_over(mountpoint) if not loop.is_ours() or users.users_of_loop(loop)]
    processes = users.processes_using([mountpoint], os.stat(mountpoint).st_dev)
    return [users.describe(loop) for loop in loops] + processes


def _busy(mountpoint: str, found: list[str]) -> FusecacheError:
    named = ", ".join(found[:MAX_USERS_NAMED] + ["..."] * (len(found) > MAX_USERS_NAMED))
    return FusecacheError(
        f"{printable(mountpoint)} is in use by {named or 'something that is hidden from this user'}\n"
        "Stop the processes, unmount the filesystems, detach other loop devices (`losetup -d`), and retry.",
        errno.EBUSY,
    )


def _watch_supervisor(server_pid: int) -> tuple[int | None, int | None]:
    """A descriptor that turns readable at its end, and the place of its verdict."""
    with contextlib.suppress(OSError):
        name, _, rest = Path(f"/proc/{server_pid}/stat").read_bytes().partition(b"(")[2].rpartition(b")")
        if name == SERVER_NAME:
            pid = int(rest.split()[1])
            return pidfd_open(pid), verdict.open_place(pid)
    return None, None
