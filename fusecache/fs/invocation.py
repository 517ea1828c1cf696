"""How a mount was started, for `enable` to start it alike. Its supervisor keeps that in a file in memory."""

import json
import os
from typing import NamedTuple

from fusecache import syscalls
from fusecache.errors import FusecacheError
from fusecache.fs import logs, verdict
from fusecache.fs.session import Options, find_supervisor
from fusecache.statedir import state_directory

NAME = "fusecache-invocation"


class Invocation(NamedTuple):
    flags: list[str]  # of `mount`: those that hold for the mount's life, and that the pool does not remember
    state_directory: str
    uid: int


def publish(options: Options, log_fd: int | None) -> None:
    switches = {
        "--allow-other": options.allow_other,
        "--read-only": options.plan.read_only,
        "--degraded": options.plan.degraded,
        "--no-fast-path": not options.fast_path,
    }
    flags, state = [flag for flag, is_on in switches.items() if is_on], state_directory()
    usual = (os.devnull, os.path.realpath(logs.default_log_path(state, options.mountpoint)))
    if (
        log_fd is not None
        and (path := os.readlink(f"/proc/self/fd/{log_fd}")) not in usual
        and os.path.isfile(path)
    ):
        flags.append(f"--log={path}")
    os.write(syscalls.memfd_create(NAME), json.dumps(Invocation(flags, str(state), os.geteuid())).encode())


def supervisor_of(server_pid: int) -> int:
    if (pid := find_supervisor(server_pid)) is None:
        raise FusecacheError("the pool's processes cannot be seen from here; run this where it was mounted")
    return pid


def read(supervisor_pid: int) -> Invocation:
    if (fd := verdict.open_place(supervisor_pid, NAME)) is None:
        raise FusecacheError(
            "cannot tell how the pool was mounted; run this as root, and if an earlier release serves it, "
            "mount it anew"
        )
    with open(fd, "rb") as file:
        return Invocation(*json.load(file))
