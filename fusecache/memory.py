"""How much memory this process could get, so that too large a pool is refused and not OOM-killed."""

import resource
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple


class MemoryLimit(NamedTuple):
    size_bytes: int
    source: str  # completes "... is all that ___ allows"


def memory_limit(proc: Path = Path("/proc")) -> MemoryLimit:
    """The tightest of the machine's RAM, this process's control groups and its resource limits.

    Swap does not count: a server under a block device must not be paged out.
    """
    machine = MemoryLimit(_kib_fields(proc / "meminfo")["MemTotal"], "this machine")
    return min([machine, *_cgroup_limits(proc), *_resource_limits(proc)])


def _kib_fields(path: Path) -> dict[str, int]:
    rows = (line.split() for line in path.read_text(errors="replace").splitlines())
    return {row[0].rstrip(":"): int(row[1]) * 1024 for row in rows if row[2:] == ["kB"] and row[1].isdigit()}


def _resource_limits(proc: Path) -> Iterator[MemoryLimit]:
    """These count what is mapped, so what is mapped but not resident is not ours to use."""
    status = _kib_fields(proc / "self/status")
    for which, mapped, flag in ((resource.RLIMIT_AS, "VmSize", "-v"), (resource.RLIMIT_DATA, "VmData", "-d")):
        limit = resource.getrlimit(which)[0]
        if limit != resource.RLIM_INFINITY:
            idle = max(status[mapped] - status["VmRSS"], 0)
            yield MemoryLimit(max(limit - idle, 0), f"`ulimit {flag}`")


def _cgroup_limits(proc: Path) -> Iterator[MemoryLimit]:
    for directory in _memory_cgroups(proc):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            try:
                text = (directory / name).read_text().strip()
            except OSError:
                continue
            if text.isdigit():
                yield MemoryLimit(int(text), f"the control group ({name})")


def _memory_cgroups(proc: Path) -> Iterator[Path]:
    """The directories of our memory cgroup and of its ancestors, under version 1 and version 2."""
    try:
        memberships = (proc / "self/cgroup").read_text(errors="surrogateescape").splitlines()
        mounts = (proc / "self/mountinfo").read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    groups = {
        "cgroup" if controllers else "cgroup2": Path(path)
        for _, controllers, path in (line.split(":", 2) for line in memberships)
        if not controllers or "memory" in controllers.split(",")
    }
    for line in mounts:
        head, _, tail = line.partition(" - ")
        group = groups.get(tail.partition(" ")[0])
        if group:
            root, mountpoint = head.split()[3:5]
            # A container may see its own group as the root of the mount.
            below = group.relative_to(root) if group.is_relative_to(root) else Path()
            yield from (mountpoint / each for each in (below, *below.parents))
