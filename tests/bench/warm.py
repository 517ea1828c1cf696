"""Warm data: fusecache beside the limit and its rivals.

Where the time goes: at depth 16, three quarters of the server's is the kernel's. What it takes beyond the
limit goes in equal parts to waking the client, to Python objects and to the index's cache misses. Replies in
bursts, requests in batches with the index prefetched, and other ways of polling gain nothing. In 1 MiB reads
the kernel's two copies take most of the time, and the checksums about a tenth.

Why depth 16 swings: the rate follows how often the client sleeps, since the server pays for each wake-up. A
server that outruns its client saves nearly all of them, and one that shares its core gets half the rate.
"""

import os
import time
from dataclasses import replace
from pathlib import Path

from tests.bench import contenders, report
from tests.bench.contenders import LIMIT, NBDKIT, OURS, QEMU, RCLONE, Contender, Mount
from tests.bench.fio import (
    LARGE_READ,
    READ_1,
    READ_16,
    WRITE_1,
    WRITE_16,
    Results,
    measure,
    median,
    take_turns,
)
from tests.bench.rig import GIB, MIB, BenchError, Rig, cpu_seconds

DATA_BYTES, CACHE_BYTES = 256 * MIB, 2 * GIB
# Reads come first: the writes scatter the data over the cache, which the last job then shows.
JOBS = [READ_1, READ_16, LARGE_READ, WRITE_1, WRITE_16]
SCATTERED_READ = replace(LARGE_READ, title="1 MiB reads, after the writes")
# An idle drain would run during the turns of the others.
KEEP_ALL = ("--mode", "writeback", "--set", "sequential_cutoff=0", "--set", "writeback_delay=3600")


def warm_mount(rig: Rig, cache: Path, backings: list[Path | str], size_bytes: int, *options: str) -> Mount:
    """A mount that has been seen to serve its first `size_bytes` from the cache."""
    mount = Mount(rig, cache, backings, *KEEP_ALL, *options)
    for _ in range(5):
        before = mount.total("hit_bytes")
        measure(mount.contender(size_bytes=size_bytes), LARGE_READ)
        if mount.total("hit_bytes") - before >= size_bytes:
            return mount
    raise BenchError("the cache did not become warm")


def in_tmpfs(rig: Rig) -> Results:
    """256 MiB in a cache of 2 GiB, in writeback mode, read until all of it hits. The last job reads what the
    4 KiB writes have scattered over the cache.
    """
    return _compare(rig, rig.tmpfs, loop=False)


def on_disk(rig: Rig) -> Results:
    """As in tmpfs. A large read of scattered blocks takes up to 256 reads of the disk, and gathers them."""
    return _compare(rig, rig.disk, loop=False)


def loop_in_tmpfs(rig: Rig) -> Results | None:
    """The warm jobs, through loop devices with direct I/O."""
    return _compare(rig, rig.tmpfs, loop=True) if has_loops() else None


def loop_on_disk(rig: Rig) -> Results | None:
    """The warm jobs, through loop devices with direct I/O."""
    return _compare(rig, rig.disk, loop=True) if has_loops() else None


def idle(rig: Rig) -> None:
    """CPU time of server and supervisor."""
    size_bytes = rig.settings.size(DATA_BYTES)
    cache = contenders.formatted(rig, rig.tmpfs, 2 * size_bytes)
    mount = warm_mount(rig, cache, [rig.written_file(rig.tmpfs, size_bytes)], size_bytes)
    pids, seconds = mount.pids, 10 * rig.settings.seconds
    with mount.image.open("rb"):
        time.sleep(seconds / 3)
        before = cpu_seconds(pids)
        time.sleep(seconds)
        share = (cpu_seconds(pids) - before) / seconds
    report.note(f"With its image open and unused for {seconds:g} s, a mount took {share:.2%} of a core.")


def has_loops() -> bool:
    if os.geteuid() != 0:
        report.note("Skipped: loop devices need root.")
    return os.geteuid() == 0


def _compare(rig: Rig, place: Path, *, loop: bool) -> Results:
    field = _field(rig, place, with_caches=not loop)
    if loop:
        field = [contenders.through_loop(rig, each) for each in field]
    elif place == rig.disk:
        field.append(contenders.bare(rig.written_file(place, field[0].size_bytes)))
    for each in field:
        measure(each, LARGE_READ)
    results = take_turns(field, JOBS if loop else [*JOBS, SCATTERED_READ], rig.settings)
    report.details(results, LIMIT)
    _ratios(results)
    return results


def _field(rig: Rig, place: Path, *, with_caches: bool) -> list[Contender]:
    size_bytes = rig.settings.size(DATA_BYTES)
    cache = contenders.formatted(rig, place, rig.settings.size(CACHE_BYTES))
    field = [
        warm_mount(rig, cache, [rig.written_file(rig.disk, size_bytes)], size_bytes).contender(),
        contenders.limit(rig, rig.written_file(place, size_bytes)),
        contenders.qemu(rig, rig.written_file(place, size_bytes)),
    ]
    if with_caches:
        field.append(contenders.rclone(rig, rig.written_file(rig.disk, size_bytes), place))
        field.append(contenders.nbdkit(rig, rig.written_file(rig.disk, size_bytes), place))
    return field


def _ratios(results: Results) -> None:
    rivals = {"÷ limit": [LIMIT], "÷ qemu": [QEMU], "÷ the better of rclone and nbdkit": [RCLONE, NBDKIT]}
    rivals = {title: names for title, names in rivals.items() if names[0] in results[READ_1]}
    rows = []
    for job, samples_of in results.items():
        best = [max(median(samples_of[name]) for name in names) for names in rivals.values()]
        rows.append([job.title, *(f"{median(samples_of[OURS]) / each:.2f}" for each in best)])
    report.table([OURS, *rivals], rows)
