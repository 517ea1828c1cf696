"""Makes and removes the kernel's mount: by system call as root, through fusermount3 otherwise."""

import ctypes
import errno
import os
import socket
import subprocess

from fusecache.errors import FusecacheError
from fusecache.fs.mounttable import FILESYSTEM_TYPE, our_mount_at
from fusecache.text import printable

MS_NOSUID, MS_NODEV, MS_NOATIME = 2, 4, 1024
MNT_DETACH, UMOUNT_NOFOLLOW = 2, 8

_libc = ctypes.CDLL(None, use_errno=True)


def mount(mountpoint: str, source: str, *, allow_other: bool) -> int:
    """Returns the mount's descriptor of /dev/fuse. The kernel checks every access against our modes."""
    options = "default_permissions" + (",allow_other" if allow_other else "")
    if os.geteuid() == 0:
        return _mount_as_root(mountpoint, source, options)
    escaped = source.replace("\\", "\\\\").replace(",", "\\,")
    options += f",noatime,subtype={FILESYSTEM_TYPE.removeprefix('fuse.')},fsname={escaped}"
    ours, theirs = socket.socketpair()
    with ours, theirs:
        _fusermount("mount", mountpoint, ["-o", options], theirs.fileno())
        return socket.recv_fds(ours, 1, 1, socket.MSG_CMSG_CLOEXEC)[1][0]


def unmount(mountpoint: str, *, lazy: bool = False) -> None:
    """Raises FusecacheError, with EBUSY if the mount is in use."""
    if os.geteuid() != 0:
        _fusermount("unmount", mountpoint, ["-uz" if lazy else "-u"])
    elif _libc.umount2(os.fsencode(mountpoint), UMOUNT_NOFOLLOW | (MNT_DETACH if lazy else 0)):
        code = ctypes.get_errno()
        raise FusecacheError(f"cannot unmount {printable(mountpoint)}: {os.strerror(code)}", code)


def is_dead(mountpoint: str) -> bool:
    """Whether nothing serves this mount any more. Unlike stat, statfs is never answered from a cache."""
    try:
        os.statvfs(mountpoint)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def is_served(mountpoint: str) -> bool:
    return our_mount_at(mountpoint) is not None and not is_dead(mountpoint)


def _mount_as_root(mountpoint: str, source: str, options: str) -> int:
    try:
        fd = os.open("/dev/fuse", os.O_RDWR)
    except OSError as error:
        raise FusecacheError(
            f"cannot open /dev/fuse: {error.strerror}; run `modprobe fuse`, or give the container that device"
        ) from None
    options += f",fd={fd},rootmode=40000,user_id=0,group_id={os.getgid()}"
    names = map(os.fsencode, (source, mountpoint, FILESYSTEM_TYPE))
    if _libc.mount(*names, ctypes.c_ulong(MS_NOSUID | MS_NODEV | MS_NOATIME), options.encode()):
        code = ctypes.get_errno()
        os.close(fd)
        way_out = "; a container needs CAP_SYS_ADMIN for this" if code == errno.EPERM else ""
        raise FusecacheError(f"cannot mount {printable(mountpoint)}: {os.strerror(code)}{way_out}", code)
    return fd


def _fusermount(verb: str, mountpoint: str, options: list[str], answer_fd: int | None = None) -> None:
    try:
        result = subprocess.run(
            ["fusermount3", *options, "--", mountpoint],
            env={**os.environ, "LC_ALL": "C", "_FUSE_COMMFD": str(answer_fd)},
            pass_fds=[] if answer_fd is None else [answer_fd],
            capture_output=True,
        )
    except FileNotFoundError:
        raise FusecacheError("fusermount3 is missing; install the package fuse3, or run as root") from None
    if result.returncode:
        reason = printable(os.fsdecode(result.stderr).strip())
        if "/dev/fuse" in reason:
            reason += "\nOrdinary users need to read and write /dev/fuse: `chmod 666 /dev/fuse`, as root."
        code = errno.EBUSY if reason.endswith(os.strerror(errno.EBUSY)) else errno.EPERM
        raise FusecacheError(f"cannot {verb} {printable(mountpoint)}: {reason}", code)
