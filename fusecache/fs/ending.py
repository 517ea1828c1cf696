"""Takes a mount down from outside: a live one that nobody uses, or a dead one."""

import contextlib
import errno
import fcntl
import os
import select
import signal
import time
from collections.abc import Callable
from pathlib import Path

from fusecache.errors import FusecacheError
from fusecache.fs import mounting, users, verdict
from fusecache.fs.loops import loops_over
from fusecache.fs.mounttable import mounts, our_mount_at
from fusecache.fs.session import find_supervisor
from fusecache.syscalls import pidfd_open
from fusecache.text import printable, shell_word

# udev opens a device for a moment after each change, and the kernel lets go of a file a moment late.
PATIENCE_SECONDS = 1.0
PREDECESSOR_SECONDS = 10.0
NOTICE_SECONDS = 2.0  # for a server to notice that its mount has gone
STOP_SECONDS = 5.0
MAX_USERS_NAMED = 6


def refuse_if_busy(mountpoint: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while found := _obstacles(mountpoint):
        if time.monotonic() > deadline:
            raise _busy(mountpoint, found)
        time.sleep(0.1)


def are_images_closed(path: str, opens: Callable[[], int]) -> bool:
    """Whether only our loop devices have images of this mount open, or this image. `opens` counts all."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while opens() > sum(loop.is_ours() for loop in loops_over(path)):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True


def refuse_if_mounted_elsewhere(mountpoint: str) -> None:
    """For a mount with an open image, whose user the kernel would not tell of if it is at another place."""
    mount = our_mount_at(mountpoint)
    if mount and (places := users.other_places(mountpoint, mount.device)):
        raise _busy(mountpoint, [f"something in {place}" for place in places])


def release_idle_loops(image: str, opens: Callable[[], int]) -> None:
    """Leaves all as it is if anything else uses the image."""
    loops = loops_over(image)
    is_idle = all(loop.is_ours() and not users.users_of_loop(loop) for loop in loops)
    if loops and is_idle and are_images_closed(image, opens):
        release_loops(image)
        are_images_closed(image, opens)  # the server hears of it a moment late


def release_loops(mountpoint: str) -> bool:
    """Returns whether there were any."""
    ours = [loop for loop in loops_over(mountpoint) if loop.is_ours()]
    for loop in ours:
        if users.users_of_loop(loop) or not loop.release():
            raise _busy(mountpoint, [users.describe(loop)])
    return bool(ours)


def unmount_and_wait(
    mountpoint: str, server_pid: int, *, is_idle: bool, say: Callable[[str], None]
) -> verdict.Verdict | None:
    """Returns once the server and its supervisor have ended, and the devices are free.

    A copy of the mount in another namespace keeps the server alive. If it `is_idle`, it is told to stop.
    From another PID namespace both are out of reach, and so is their verdict.
    """
    mount, pid = our_mount_at(mountpoint), find_supervisor(server_pid)
    with contextlib.ExitStack() as stack:
        supervisor = place = None
        if pid is not None:
            with contextlib.suppress(OSError):
                supervisor, place = pidfd_open(pid), verdict.open_place(pid)
                stack.callback(os.close, supervisor)
        _unmount(mountpoint)
        if mount and (paths := paths_of(mount.device)):
            way_out = f"`fusecache umount {shell_word(paths[0])}` ends it"
            raise _goes_on(mountpoint, f"it is also mounted at {printable(paths[0])}", way_out)
        if pid is None or supervisor is None:
            lock_mountpoint(mountpoint)
            if mount and (places := users.other_places(mountpoint, mount.device)):
                raise _goes_on(mountpoint, f"it is also in {places[0]}", "unmount it there")
            return None
        if not _has_ended(supervisor, NOTICE_SECONDS) and _holds_a_mount(pid):
            if not is_idle:
                way_out = f"close it, and run `kill {pid}`"
                raise _goes_on(mountpoint, "an image is open in another mount namespace", way_out)
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM)
        if not _has_ended(supervisor, STOP_SECONDS):
            say(f"unmounted; waiting for the server (pid {server_pid}) to flush its devices and end")
            _has_ended(supervisor, None)
    return None if place is None else verdict.read(place)


def paths_of(device: int) -> list[str]:
    return [mount.path for mount in mounts() if mount.device == device]


def _unmount(mountpoint: str) -> None:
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


def _goes_on(mountpoint: str, cause: str, way_out: str) -> FusecacheError:
    return FusecacheError(
        f"unmounted {printable(mountpoint)}, but {cause}\nIts server still holds the devices; {way_out}.",
        errno.EBUSY,
    )


def _has_ended(process: int, seconds: float | None) -> bool:
    return bool(select.select([process], [], [], seconds)[0])


def _holds_a_mount(supervisor_pid: int) -> bool:
    """A supervisor closes /dev/fuse as its server begins to stop."""
    with contextlib.suppress(OSError):
        return any(os.readlink(link) == "/dev/fuse" for link in Path(f"/proc/{supervisor_pid}/fd").iterdir())
    return False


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
