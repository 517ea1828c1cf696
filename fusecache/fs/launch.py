"""From the command line to a running supervisor, in the foreground or as a daemon."""

import contextlib
import errno
import logging
import os
import signal
import stat
import sys
from collections.abc import Callable
from typing import NoReturn

from fusecache.errors import FusecacheError
from fusecache.fs import invocation, logs, mounting, notify
from fusecache.fs.channel import Channel, Message
from fusecache.fs.ending import clear_dead_mount, lock_mountpoint
from fusecache.fs.mounttable import Dependents, lies_in, our_mount_at
from fusecache.fs.session import Options
from fusecache.fs.supervisor import Supervisor
from fusecache.text import printable, shell_word

Note = Callable[[str], None]

log = logging.getLogger("fusecache")


def prepare_mountpoint(options: Options, own_files: list[str], note: Note) -> None:
    """Refuses what cannot work, and clears a dead mount. `own_files` are others that the server will use."""
    mountpoint, plan, where = options.mountpoint, options.plan, printable(options.mountpoint)
    _fill_standard_descriptors()
    _refuse_if_served(mountpoint)
    dependents = Dependents(mountpoint)
    program = [__file__, os.__file__, sys.prefix]
    for location in [*plan.caches, *(location for _, location in plan.backings), *own_files, *program]:
        dependents.refuse(location)
    # `python -m` looks for modules in its first working directory, which may be the mount point.
    sys.path[:] = [entry for entry in sys.path if not lies_in(os.path.abspath(entry), mountpoint)]
    while our_mount_at(mountpoint) and mounting.is_dead(mountpoint):
        note(f"clearing the dead mount at {where}")
        for line in clear_dead_mount(mountpoint):
            note(line)
    try:
        is_directory = stat.S_ISDIR(os.stat(mountpoint).st_mode)
    except FileNotFoundError:
        raise FusecacheError(
            f"the mount point {where} does not exist; make it with `mkdir -p {shell_word(mountpoint)}`"
        ) from None
    if not is_directory:
        raise FusecacheError(f"the mount point {where} is not a directory; name one, such as /mnt/fc")
    lock_mountpoint(mountpoint)
    _refuse_if_served(mountpoint)


def _fill_standard_descriptors() -> None:
    """If the caller closed one, a device could take its number and be written to as the log."""
    while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(fd)


def _refuse_if_served(mountpoint: str) -> None:
    if mounting.is_served(mountpoint):
        raise FusecacheError(
            f"{printable(mountpoint)} is already mounted; add devices with `fusecache register`, "
            "or end it with `fusecache umount`",
            errno.EBUSY,
        )


def run_in_foreground(options: Options, log_fd: int | None) -> None:
    """Returns after the unmount."""
    os.chdir("/")
    logs.start_logging(2 if log_fd is None else log_fd)
    invocation.publish(options, log_fd)
    supervisor = Supervisor(options, notify.ready, _tell_systemd)
    notify.ask_for_time_while_working(lambda: supervisor.server_pid)
    supervisor.run()


def _tell_systemd(news: Message) -> None:
    if news.kind == "progress":
        notify.progress(*news.arguments)


def run_as_daemon(options: Options, log_fd: int, note: Note, progress: Callable[[int, int], None]) -> None:
    """Returns once the images work."""
    ours, theirs = Channel.pair()
    pid = os.fork()
    if pid == 0:
        ours.close()
        _become_daemon(options, log_fd, theirs)
    theirs.close()
    refusal = "the supervisor died while it started; see the log"
    try:
        while message := ours.receive():
            if message.kind == "ready":
                return notify.ready(pid)
            if message.kind == "note":
                note(message.arguments[0])
            elif message.kind == "progress":
                progress(*message.arguments)
                _tell_systemd(message)
            else:
                refusal = message.arguments[0]
                break
    except KeyboardInterrupt:
        os.kill(pid, signal.SIGTERM)
        os.waitpid(pid, 0)
        raise
    os.waitpid(pid, 0)
    raise FusecacheError(refusal)


def _become_daemon(options: Options, log_fd: int, parent: Channel) -> NoReturn:
    exit_code = 1
    try:
        os.setsid()
        os.chdir("/")
        for source, target in ((os.open(os.devnull, os.O_RDONLY), 0), (log_fd, 1), (log_fd, 2)):
            os.dup2(source, target)
        _close_inherited_descriptors()
        logs.start_logging(2)
        invocation.publish(options, 2)
        Supervisor(options, lambda: parent.send("ready"), parent.pass_on).run()
        exit_code = 0
    except BaseException as error:
        is_known = isinstance(error, FusecacheError)
        log.error("%s", error, exc_info=not is_known)
        parent.send("refusal", str(error) if is_known else f"internal error: {error!r}")
    finally:
        os._exit(exit_code)


def _close_inherited_descriptors() -> None:
    """A caller that waits for the end of its pipe would otherwise wait for the unmount.

    Those that came through exec are the inheritable ones; Python opens none such.
    """
    for fd in map(int, os.listdir("/proc/self/fd")):
        with contextlib.suppress(OSError):
            if fd > 2 and os.get_inheritable(fd):
                os.close(fd)
