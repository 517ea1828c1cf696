"""Start, takeover and checkpoints with up to ten million cached blocks, and without 40 GB of writes."""

import mmap
import os
import random
import signal
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from io import FileIO
from pathlib import Path

import trio

from fusecache.devices.core import Device, Io, Op
from fusecache.engine.host.host import LocalHost
from fusecache.engine.manage.start import open_pool
from fusecache.engine.plan import Plan
from fusecache.store.formatting import format_pool
from tests.bench import report
from tests.bench.contenders import Mount
from tests.bench.fio import READ_1, WRITE_1, measure
from tests.bench.rig import KIB, MIB, TIB, Rig, process_figure

BLOCK_BYTES = 4 * KIB
RUN_BYTES = 256 * KIB
FILLERS = 8
HOT_BYTES = 16 * MIB  # cached at the start of the image
WRITES_A_SECOND = 10_000


class ThinFile(Device):
    """Leaves writes of zeros out. In a new sparse file that changes nothing but the space that it takes."""

    def __init__(self, inner: Device) -> None:
        self.inner = inner
        self.location, self.identity, self.size_bytes = inner.location, inner.identity, inner.size_bytes

    def submit(self, io: Io) -> None:
        is_zeros = io.op == Op.WRITE and io.view().tobytes() == bytes(io.length)
        return io.complete(0) if is_zeros else self.inner.submit(io)

    async def aclose(self) -> None:
        await self.inner.aclose()


class ThinHost(LocalHost):
    async def open(self, location: str) -> Device:
        device = await super().open(location)
        return device if device.size_bytes == TIB else ThinFile(device)


async def fill(cache: Path, backing: Path, blocks: int) -> None:
    hot_runs = range(HOT_BYTES // RUN_BYTES)
    others = random.Random(0).sample(
        range(len(hot_runs), TIB // RUN_BYTES), 2 * blocks * BLOCK_BYTES // RUN_BYTES
    )
    runs = iter([*hot_runs, *others])

    async def read_runs() -> None:
        for run in runs:
            await pool.images["data"].read(run * RUN_BYTES, RUN_BYTES)
            if pool.figures().used_bytes >= blocks * BLOCK_BYTES:
                return

    async with trio.open_nursery() as nursery:
        host = ThinHost(nursery)
        device = await host.open(str(cache))
        await format_pool([device])
        await host.close(device)
        settings = {"sequential_cutoff": 0, "cache_mode": "writeback", "writeback_delay": 3600}
        plan = Plan([str(cache)], [("data", str(backing))], settings)
        async with open_pool(host, plan) as pool, trio.open_nursery() as readers:
            for _ in range(FILLERS):
                readers.start_soon(read_runs)


def start(rig: Rig) -> None:
    """From running `fusecache mount` to the first read, and the stall of a read across a takeover. The cache
    is a sparse file of zeros from all over 1 TiB. A start here reads little more than one table; a log in
    long use holds up to three.
    """
    rows = []
    for blocks in (10**4, 10**5) if rig.settings.short else (10**5, 10**6, 10**7):
        cache = rig.sparse_file(rig.disk, blocks * BLOCK_BYTES * 9 // 8 + 16 * MIB)
        backing = rig.sparse_file(rig.tmpfs, TIB)
        trio.run(fill, cache, backing, blocks)
        mount = Mount(rig, cache, [backing])
        rows.append(_row(mount, rig.settings.rounds))
    header = ["Cached blocks", "After a stop, s", "After a kill, s", "Takeover, s", "Metadata MiB"]
    report.table([*header, "Reading it, s", "Resident MiB"], rows, 0)
    _checkpoints(mount, 5 * rig.settings.seconds)


def _row(mount: Mount, rounds: int) -> list[str]:
    def restart() -> None:
        mount.start()
        with mount.image.open("rb") as image:
            image.read(BLOCK_BYTES)

    stopped, killed = [], []
    for _ in range(rounds):
        mount.stop()
        stopped.append(_seconds_of(restart))
        metadata_bytes = process_figure(mount.pids[0], "io", "read_bytes")
        mount.kill()
        killed.append(_seconds_of(restart))
    takeovers = [_takeover_seconds(mount) for _ in range(rounds)]
    reading = statistics.median(
        _seconds_of(lambda: _read_data(mount.cache, metadata_bytes)) for _ in range(rounds)
    )
    return [
        f"{mount.status()['pool']['used_bytes'] // BLOCK_BYTES:,}",
        *map(report.with_spread, (stopped, killed, takeovers)),
        *map(report.number, (metadata_bytes / MIB, reading, mount.resident_bytes / MIB)),
    ]


def _seconds_of(action: Callable[[], object]) -> float:
    began = time.monotonic()
    action()
    return time.monotonic() - began


def _open_direct(path: Path) -> FileIO:
    return open(os.open(path, os.O_RDONLY | os.O_DIRECT), "rb", buffering=0)


def _takeover_seconds(mount: Mount) -> float:
    time.sleep(1)  # a supervisor may be wary of a server that has only just started
    with _open_direct(mount.image) as image, mmap.mmap(-1, BLOCK_BYTES) as block:
        os.kill(mount.pids[0], signal.SIGKILL)
        return _seconds_of(lambda: (time.sleep(0.005), image.readinto(block)))


def _read_data(path: Path, size_bytes: int) -> None:
    """Reads this much of what is not a hole, which in a thin cache is the metadata."""
    with _open_direct(path) as file, mmap.mmap(-1, MIB) as chunk:
        for _ in range(0, size_bytes, MIB):
            try:
                file.seek(file.tell(), os.SEEK_DATA)
            except OSError:
                file.seek(0)
            file.readinto(chunk)


def _checkpoints(mount: Mount, seconds: float) -> None:
    """A checkpoint is spread over the journal's batches, so one is under way whenever there are writes."""
    reader, writer = mount.contender(size_bytes=HOT_BYTES), mount.contender(size_bytes=16 * HOT_BYTES)
    writes = replace(WRITE_1, options=(f"--offset={HOT_BYTES}", f"--rate_iops={WRITES_A_SECOND}"))
    mount.run("warm", "data", "--range", f"0:{HOT_BYTES}")
    samples = {"alone": measure(reader, READ_1, seconds)}
    with ThreadPoolExecutor() as threads:
        writing = threads.submit(measure, writer, writes, seconds)
        sample = measure(reader, READ_1, seconds)
    samples[f"beside {report.number(writing.result().iops)} writes a second"] = sample
    rows = [
        [title, *map(report.number, (each.p50, each.p99, each.p999, each.longest))]
        for title, each in samples.items()
    ]
    report.table(["Hits in the largest cache", "p50 µs", "p99 µs", "p99.9 µs", "Longest µs"], rows)
