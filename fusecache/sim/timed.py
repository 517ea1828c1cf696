"""Runs loads through the engine on modelled disks, and records each second."""

import math
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

import trio

from fusecache.devices.core import Buffer, Op
from fusecache.devices.model import ModelDevice
from fusecache.devices.timing import Disk, Ssd, Timing
from fusecache.engine.image.image import Image
from fusecache.engine.io.dispatch import LONGEST_REQUEST_BYTES
from fusecache.engine.pool import Pool
from fusecache.engine.volume.request import AwaitedRequest
from fusecache.errors import FusecacheError
from fusecache.sim.loads import Load
from fusecache.sim.series import Series, Stream, Timeline
from fusecache.sim.setup import Counts, Setup, simulated_pool
from fusecache.sim.virtual import run_virtual
from fusecache.store.recovery import Progress

MOST_LAG_SECONDS = 1.0  # that a load with a rate makes up for


@dataclass(frozen=True)
class DiskModel:
    size_bytes: int
    iops: float = 100
    bytes_per_second: float = 150e6

    def timing(self) -> Timing:
        return Disk(self.iops, self.bytes_per_second)


@dataclass(frozen=True)
class Outcome:
    counts: Counts
    timeline: Timeline


class Simulation:
    """A pool whose disks take time. Its images are in the order of its `disks`."""

    def __init__(self, pool: Pool, disks: list[ModelDevice], seed: int) -> None:
        self.pool, self.disks = pool, disks
        self.images = [pool.images[disk.location] for disk in disks]
        self.timeline = Timeline(devices=[Series() for _ in disks])
        self.timeline.cutoff_percent = pool.settings.cutoff_writeback_sync
        self.skipped_seconds = 0.0  # of a trace, in which nothing happened
        assert pool.store is not None
        self._index, self._seed = pool.store.index, seed
        self._began = trio.current_time()
        self._drained = [0] * len(disks)
        self._data = Buffer(LONGEST_REQUEST_BYTES)

    @property
    def seconds(self) -> float:
        return trio.current_time() - self._began + self.skipped_seconds

    def new_stream(self, name: str) -> Stream:
        stream = Stream(name)
        for _ in self.timeline.pool["seconds"]:
            stream.end_row()
        self.timeline.streams.append(stream)
        return stream

    async def request(self, image: Image, stream: Stream | None, op: Op, offset: int, length: int) -> None:
        began = trio.current_time()
        try:
            await image.io.run(AwaitedRequest(op, offset, length, self._data if op == Op.WRITE else None))
        except OSError as error:
            if self.pool.abandoned:
                return
            raise FusecacheError(
                f"a request failed after {self.seconds:.0f} s ({error.strerror}): the modelled disk cannot "
                "answer within io_timeout; use a faster one, fewer requests at once, or --set io_timeout"
            ) from error
        self.timeline.most_in_use = max(self.timeline.most_in_use, self._index.in_use())
        if stream:
            stream.record(length, trio.current_time() - began)

    def start(self, load: Load) -> Stream:
        """The load runs from now on, for its own time or up to the end."""
        image, stream = self.images[load.device], self.new_stream(load.name)
        requests = load.requests(image.size_bytes, self._seed * 1000 + len(self.timeline.streams))
        due = trio.current_time() + load.start_seconds
        end = due + load.run_seconds

        async def client() -> None:
            nonlocal due
            writes = 0
            while not self.pool.abandoned:
                now = trio.current_time()
                mine = max(due, now - MOST_LAG_SECONDS)
                due = mine + 1 / load.iops
                if mine > now:
                    await trio.sleep_until(mine)
                if max(mine, now) >= end:
                    return
                write, offset, length = next(requests)
                await self.request(image, stream, Op.WRITE if write else Op.READ, offset, length)
                writes += write
                if write and load.flush_every and writes % load.flush_every == 0:
                    await self.request(image, None, Op.FLUSH, 0, 0)

        for _ in range(load.depth):
            self.pool.tasks.spawn(client)
        return stream

    def record(self) -> None:
        timeline, index = self.timeline, self._index
        in_use = 100 * (index.holdings()["dirty_buckets"] + index.log_buckets) / index.pool_buckets
        timeline.pool.add(seconds=self.seconds, in_use=in_use)
        for number, (image, series) in enumerate(zip(self.images, timeline.devices, strict=True)):
            series.add(
                dirty=image.dirty_bytes,
                target=image.writeback.target,
                rate=image.writeback.rate,
                integral=image.writeback.integral,
                drained=image.cleaner.written_bytes - self._drained[number],
                ratio=image.throttle.ratio if image.throttle.active else math.nan,
            )
            self._drained[number] = image.cleaner.written_bytes
        for stream in timeline.streams:
            stream.end_row()

    async def run_for(self, seconds: float) -> None:
        """Records a row after each second."""
        for _ in range(math.ceil(seconds)):
            await trio.sleep(1)
            self.record()

    def outcome(self) -> Outcome:
        return Outcome(Counts.of(self.pool), self.timeline)


@asynccontextmanager
async def simulation(setup: Setup, models: Sequence[DiskModel]) -> AsyncIterator[Simulation]:
    """The cache device is an SSD. Loads that still run at the end are cut off."""
    cache = ModelDevice(setup.cache_device_bytes(), name="cache", timing=Ssd(), holds_data=False)
    disks = [
        ModelDevice(model.size_bytes, name=f"disk{number}", timing=model.timing(), holds_data=False)
        for number, model in enumerate(models)
    ]
    async with simulated_pool(setup, cache, disks) as pool:
        yield Simulation(pool, disks, setup.seed)


def run_loads(
    loads: Sequence[Load],
    setup: Setup,
    disks: Sequence[DiskModel],
    seconds: float,
    progress: Progress | None = None,
) -> Outcome:
    async def main() -> Outcome:
        async with simulation(setup, disks) as running:
            for load in loads:
                running.start(load)
            for done in range(math.ceil(seconds)):
                await running.run_for(1)
                if progress:
                    progress(done + 1, math.ceil(seconds))
            return running.outcome()

    return run_virtual(main, seed=setup.seed)
