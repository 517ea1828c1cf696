"""What outlives a server: the user's request, the supervisor's descriptors, and a little shared memory."""

import contextlib
import mmap
import signal
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from fusecache.engine.plan import Plan
from fusecache.fs.notes import NOTES_BYTES, Notes
from fusecache.fs.protocol import Abilities
from fusecache.store.geometry import MAX_BACKINGS
from fusecache.syscalls import memfd_create

SERVER_NAME = b"fusecache-serve"  # in ps and top
SEAM_BYTES = 64 << 10  # room for over a hundred; see seams.py


def find_supervisor(server_pid: int) -> int | None:
    """None if that process is no server, or cannot be seen from here."""
    with contextlib.suppress(OSError):
        name, _, rest = Path(f"/proc/{server_pid}/stat").read_bytes().partition(b"(")[2].rpartition(b")")
        if name == SERVER_NAME:
            return int(rest.split()[1])
    return None


def stop_signals() -> list[signal.Signals]:
    """SIGHUP stays ignored under nohup, as does SIGINT in a shell's background."""
    others = [each for each in (signal.SIGINT, signal.SIGHUP) if signal.getsignal(each) != signal.SIG_IGN]
    return [signal.SIGTERM, *others]


@dataclass(frozen=True)
class Options:
    """The command line of `mount`. Paths are absolute, and the mount point is a real path."""

    mountpoint: str
    plan: Plan
    allow_other: bool = False
    fast_path: bool = True


class Lock(NamedTuple):
    """Keeps a device ours between two servers. `location` is as it was given, `shown` as the pool has it."""

    location: str
    shown: str
    fd: int


class Ledger:
    """Counters that give inodes and file handles the same meaning in every server of a mount."""

    def __init__(self) -> None:
        words = memoryview(mmap.mmap(-1, 8 * (2 * MAX_BACKINGS + 1))).cast("q")
        self.opens = words[:MAX_BACKINGS]  # by image number
        self.removals = words[MAX_BACKINGS:-1]  # how many images had this number before
        self._handles = words[-1:]
        memory = memoryview(mmap.mmap(-1, NOTES_BYTES * MAX_BACKINGS))
        self.notes = [Notes(memory[number * NOTES_BYTES :]) for number in range(MAX_BACKINGS)]
        self.seams = memoryview(mmap.mmap(-1, SEAM_BYTES))

    def next_handle(self) -> int:
        self._handles[0] += 1
        return self._handles[0]


@dataclass
class Session:
    """The supervisor keeps this current, and each server starts with a copy of it, made by fork."""

    options: Options
    fuse_fd: int | None  # None once the mount has ended; a server then only saves what the last one left
    abilities: Abilities
    caches: list[str]
    is_takeover: bool = False
    locks: dict[str, Lock] = field(default_factory=dict)
    handover_fd: int = field(default_factory=lambda: memfd_create("fusecache-handover"))
    ledger: Ledger = field(default_factory=Ledger)
    mounted_ns: int = field(default_factory=time.time_ns)
