"""The paths other than a hit, each beside the bare device."""

import time
import timeit
from dataclasses import replace

from fusecache.devices.core import Buffer
from fusecache.store.checksum import checksum
from tests.bench import contenders, report
from tests.bench.contenders import BARE, Contender, Mount, formatted
from tests.bench.fio import (
    LARGE_READ,
    LARGE_WRITE,
    READ_1,
    READ_16,
    WRITE_16,
    Job,
    measure,
    median,
    take_turns,
)
from tests.bench.rig import GIB, KIB, MIB, TIB, Rig, process_figure
from tests.bench.warm import KEEP_ALL, warm_mount

SLOW_DISK_BYTES_PER_SECOND = 150e6
FSYNC_1 = Job("4 KiB write and fsync, 1 writer", "randwrite", options=("--fsync=1",))
FSYNC_16 = Job("4 KiB write and fsync, 16 writers", "randwrite", options=("--fsync=1", "--numjobs=16"))
MIXED = Job(
    "4 KiB, 70% reads, depth 16",
    "randrw",
    depth=16,
    options=("--rwmixread=70", "--random_distribution=zoned:80/10:20/90"),
)


def safety(rig: Rig) -> None:
    """An fsync after each write, with cache and backing file on the disk. The bytes include the log's."""
    size_bytes = rig.settings.size(256 * MIB)
    field = []
    for mode in ("writeback", "writethrough"):
        cache, backing = formatted(rig, rig.disk, 4 * size_bytes), rig.written_file(rig.disk, size_bytes)
        field.append(Mount(rig, cache, [backing], *KEEP_ALL, "--mode", mode).contender(mode))
    field.append(contenders.limit(rig, rig.written_file(rig.disk, size_bytes)))
    field.append(contenders.bare(rig.written_file(rig.disk, size_bytes)))
    report.details(take_turns(field, [FSYNC_1, FSYNC_16], rig.settings), BARE)
    rows = [
        [job.title, f"{_bytes_written_per_byte(rig, field[0], job):.2f}"]
        for job in (FSYNC_1, FSYNC_16, WRITE_16)
    ]
    report.table(["In writeback mode", "Bytes to the devices for each byte written"], rows)
    data = Buffer(MIB).view()
    seconds = min(timeit.repeat(lambda: checksum(data), number=10, repeat=5)) / 10
    report.note(f"Checksums take {seconds * 1e6 * 4 * KIB / MIB:.2f} µs for each 4 KiB.")


def _bytes_written_per_byte(rig: Rig, contender: Contender, job: Job) -> float:
    before = process_figure(contender.pids[0], "io", "write_bytes")
    requests = measure(contender, job, rig.settings.seconds).requests
    return (process_figure(contender.pids[0], "io", "write_bytes") - before) / (requests * job.block_bytes)


def cold(rig: Rig) -> None:
    """Reads over 4 GiB on the disk, with a cache of 256 MiB in tmpfs."""
    size_bytes = rig.settings.size(4 * GIB)
    backing = rig.written_file(rig.disk, size_bytes)
    mount = Mount(rig, formatted(rig, rig.tmpfs, size_bytes // 16), [backing])
    field = [mount.contender(), contenders.limit(rig, backing), contenders.bare(backing)]
    report.details(take_turns(field, [READ_1, READ_16], rig.settings), BARE)
    report.note(f"{_share_of(mount, 'miss_bytes'):.0%} of the reads missed.")


def _share_of(mount: Mount, figure: str) -> float:
    return mount.total(figure) / sum(map(mount.total, ("hit_bytes", "miss_bytes", "bypass_bytes")))


def streams(rig: Rig) -> None:
    """At the default `sequential_cutoff`. The disk is `limit`, held to one request at a time. The drain is of
    256 MiB of random 64 KiB writes.
    """
    size_bytes = rig.settings.size(GIB)
    alone, backing = (
        contenders.limit(rig, rig.sparse_file(rig.tmpfs, size_bytes), SLOW_DISK_BYTES_PER_SECOND)
        for _ in range(2)
    )
    mount = Mount(rig, formatted(rig, rig.tmpfs, size_bytes), [str(backing.target)], "--mode", "writeback")
    field = [mount.contender(), Contender(BARE, alone.target, size_bytes)]
    results = take_turns(field, [LARGE_READ, LARGE_WRITE], rig.settings, longer=1.5)
    report.details(results, BARE)
    mount.set("data/sequential_cutoff", 0)
    mount.set("data/writeback_running", 0)
    rates = [_drain_rate(mount, size_bytes // 4) for _ in range(rig.settings.rounds)]
    share = sorted(rates)[len(rates) // 2] / (median(results[LARGE_WRITE][BARE]) * MIB)
    report.note(
        f"{_share_of(mount, 'bypass_bytes'):.0%} of the reads bypassed the cache. A drain wrote "
        f"{report.with_spread([rate / 1e6 for rate in rates])} MB/s, {share:.2f} of the bare disk's rate."
    )


def _drain_rate(mount: Mount, size_bytes: int) -> float:
    """The data is written in scattered 64 KiB pieces, so the drain has to sort and merge it."""
    mount.run("drain")
    scattered = Job("", "randwrite", 64 * KIB, options=("--norandommap=0",))
    measure(mount.contender(size_bytes=size_bytes), scattered)
    dirty_bytes, began = mount.total("dirty_bytes"), time.monotonic()
    mount.set("data/drain", 1)
    while mount.total("dirty_bytes"):
        time.sleep(0.01)
    return dirty_bytes / (time.monotonic() - began)


def mixed(rig: Rig) -> None:
    """Over 1 GiB, 80% of it to a tenth, with a cache of 256 MiB. Cache and backing file share the disk, so
    this shows the cost of the background work, not a gain.
    """
    size_bytes = rig.settings.size(GIB)
    backing = rig.written_file(rig.disk, size_bytes)
    mount = Mount(rig, formatted(rig, rig.disk, size_bytes // 4), [backing], *KEEP_ALL)
    measure(mount.contender(size_bytes=size_bytes // 2), LARGE_READ)
    measure(mount.contender(), MIXED, 3 * rig.settings.seconds)
    alone = rig.written_file(rig.disk, size_bytes)
    field = [mount.contender(), contenders.limit(rig, alone), contenders.bare(alone)]
    before = [mount.total(figure) for figure in ("hit_bytes", "miss_bytes")]
    report.details(take_turns(field, [MIXED], rig.settings, longer=3), BARE)
    hits, misses = mount.total("hit_bytes") - before[0], mount.total("miss_bytes") - before[1]
    report.note(f"{hits / (hits + misses):.0%} of the reads were hits.")


def remote(rig: Rig) -> None:
    """nbdkit's delay filter on a Unix socket. Cold reads range over 1 TiB, beside fio's own NBD client."""
    size_bytes = rig.settings.size(64 * MIB)
    delayed = [
        "--threads=64",
        "--filter=delay",
        "file",
        rig.sparse_file(rig.tmpfs, TIB),
        "rdelay=10ms",
        "wdelay=10ms",
    ]
    uri, _ = contenders.nbd_server(rig, *delayed)
    backings = [uri, rig.written_file(rig.tmpfs, size_bytes)]
    over_nbd, over_file = (
        warm_mount(rig, formatted(rig, rig.tmpfs, 8 * size_bytes), [each], size_bytes) for each in backings
    )
    warm_field = [over_nbd.contender("over NBD", size_bytes), over_file.contender("over a file")]
    warm_jobs = [replace(job, title=f"Warm {job.title}") for job in (READ_1, READ_16)]
    report.details(take_turns(warm_field, warm_jobs, rig.settings), "over a file")
    cold_job = replace(READ_16, title=f"Cold {READ_16.title}")
    report.details(
        take_turns([over_nbd.contender(), Contender(BARE, uri, TIB)], [cold_job], rig.settings), BARE
    )
