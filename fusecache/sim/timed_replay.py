"""Replays a trace on modelled disks, at the trace's own pace."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import trio

from fusecache.devices.core import Io, Op
from fusecache.devices.timing import Disk
from fusecache.sim.replay import pass_time
from fusecache.sim.schedule import TRACE_DEVICE_BYTES, in_pieces
from fusecache.sim.setup import Setup
from fusecache.sim.timed import DiskModel, Outcome, Simulation, simulation
from fusecache.sim.traces.requests import DISK_SPAN, Requests
from fusecache.sim.virtual import run_virtual

MOST_DEPTH = 32


class TraceDisks:
    """One head for each disk of a trace. A disk is taken to end where the trace has reached so far."""

    def __init__(self, model: DiskModel) -> None:
        self._disks: dict[int, Disk] = defaultdict(lambda: Disk(model.iops, model.bytes_per_second))
        self._sizes: dict[int, int] = defaultdict(lambda: model.size_bytes)

    def reach(self, requests: Requests) -> None:
        numbers, ends = requests.offset // DISK_SPAN, requests.offset % DISK_SPAN + requests.length
        for number in np.unique(numbers).tolist():
            self._sizes[number] = max(self._sizes[number], int(ends[numbers == number].max()))

    def finish_time(self, io: Io, now: float, size_bytes: int) -> float:
        if io.op == Op.FLUSH:
            return max((disk.finish_time(io, now, 1) for disk in self._disks.values()), default=now)
        number, offset = divmod(io.offset, DISK_SPAN)
        local = Io(io.op, offset, io.length, io.buffer, io.start)
        return self._disks[number].finish_time(local, now, max(self._sizes[number], offset + io.length))


def timed_replay(trace: Iterable[Requests], setup: Setup, disk: DiskModel) -> Outcome:
    """Up to 32 requests are under way at once. A trace without a clock sends each when the last has ended."""
    return run_virtual(_replay, trace, setup, disk, seed=setup.seed)


async def _replay(trace: Iterable[Requests], setup: Setup, disk: DiskModel) -> Outcome:
    async with simulation(setup, [DiskModel(TRACE_DEVICE_BYTES)]) as running:
        running.disks[0].timing = disks = TraceDisks(disk)
        async with trio.open_nursery() as recording:
            recording.start_soon(_keep_recording, running)
            await _send(running, trace, disks)
            recording.cancel_scope.cancel()
        running.record()
        return running.outcome()


async def _keep_recording(running: Simulation) -> None:
    while True:
        await running.run_for(1)


async def _send(running: Simulation, trace: Iterable[Requests], disks: TraceDisks) -> None:
    image, slots = running.images[0], trio.Semaphore(MOST_DEPTH)
    streams = {Op.READ: running.new_stream("reads"), Op.WRITE: running.new_stream("writes")}

    async def send(op: Op, offset: int, length: int) -> None:
        await running.request(image, streams.get(op), op, offset, length)
        slots.release()

    async with trio.open_nursery() as nursery:
        for requests in in_pieces(trace):
            disks.reach(requests)
            clocked = bool(requests.time_us[-1])
            for time_us, op, offset, length in zip(*(column.tolist() for column in requests), strict=True):
                if not clocked:
                    await running.request(image, streams.get(op), Op(op), offset, length)
                    continue
                if (gap := time_us / 1e6 - running.seconds) > 0:
                    await pass_time(image, gap)
                    running.skipped_seconds += max(time_us / 1e6 - running.seconds, 0)
                await slots.acquire()
                nursery.start_soon(send, Op(op), offset, length)
