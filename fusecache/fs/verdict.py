"""How a mount has ended. Its supervisor leaves that in a file in memory, which `umount` opens beforehand."""

import contextlib
import json
import os
from pathlib import Path
from typing import NamedTuple

from fusecache import syscalls

NAME = "fusecache-verdict"


class Verdict(NamedTuple):
    failure: str = ""  # what may be lost, or why nobody can tell
    dirty_bytes: int = 0


def make_place() -> int:
    return syscalls.memfd_create(NAME)


def leave(fd: int, verdict: Verdict) -> None:
    os.pwrite(fd, json.dumps(verdict).encode(), 0)


def open_place(supervisor_pid: int, name: str = NAME) -> int | None:
    with contextlib.suppress(OSError):
        for link in Path(f"/proc/{supervisor_pid}/fd").iterdir():
            with contextlib.suppress(OSError):
                if os.readlink(link) == f"/memfd:{name} (deleted)":
                    return os.open(link, os.O_RDONLY)
    return None


def read(fd: int) -> Verdict:
    """Once the supervisor has ended."""
    with open(fd, "rb") as file:
        text = file.read()
    return (
        Verdict(*json.loads(text))
        if text
        else Verdict("it was killed as it stopped; mount it again, and unmount")
    )
