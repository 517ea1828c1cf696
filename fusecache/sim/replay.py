"""Replays a trace through the engine on devices that take no time: fast, and good for all that is counted."""

from collections.abc import Iterable

import numpy as np
import trio
from trio.testing import wait_all_tasks_blocked

from fusecache.devices.core import Buffer
from fusecache.devices.null import NullDevice
from fusecache.engine.image.image import Image
from fusecache.engine.io.dispatch import LONGEST_REQUEST_BYTES
from fusecache.sim.feeder import Feeder
from fusecache.sim.schedule import TRACE_DEVICE_BYTES, in_pieces
from fusecache.sim.setup import Counts, Setup, simulated_pool
from fusecache.sim.traces.requests import Requests
from fusecache.sim.virtual import run_virtual

# A trace without a clock is given this many requests a second, and no trace runs faster.
MOST_REQUESTS_PER_SECOND = 10_000
QUIET_SECONDS = 10  # of a gap in the trace are waited out once nothing is dirty
MOST_GAP_SECONDS = 3600


def replay(trace: Iterable[Requests], setup: Setup) -> Counts:
    """One request at a time, each in its own second of the trace."""
    return run_virtual(_replay, trace, setup, seed=setup.seed)


async def _replay(trace: Iterable[Requests], setup: Setup) -> Counts:
    cache = NullDevice(setup.cache_device_bytes(), name="cache")
    async with simulated_pool(setup, cache, [NullDevice(TRACE_DEVICE_BYTES, name="disk")]) as pool:
        image, sent, second = pool.images["disk"], 0, 0
        feeder = Feeder(image.volume, Buffer(LONGEST_REQUEST_BYTES))
        for requests in in_pieces(trace):
            count = len(requests.op)
            seconds = np.maximum(
                requests.time_us // 10**6, np.arange(sent, sent + count) // MOST_REQUESTS_PER_SECOND
            )
            starts = np.flatnonzero(np.diff(seconds, prepend=-1)).tolist()
            for start, end in zip(starts, [*starts[1:], count], strict=True):
                await pass_time(image, int(seconds[start]) - second)
                second = int(seconds[start])
                await _feed(image, feeder, requests, start, end)
            sent += count
        return Counts.of(pool)


async def _feed(image: Image, feeder: Feeder, requests: Requests, at: int, end: int) -> None:
    while at < end:
        at = feeder.feed(requests.op, requests.offset, requests.length, at, end)
        if (request := feeder.unfinished) is not None:
            await request.wait()
            if request.deferred:
                if image.throttle.active:
                    # Disks that take no time keep up with anything, if writeback is given its turn.
                    image.writeback.hurry()
                    await wait_all_tasks_blocked()
                await image.io.resume(request)


async def pass_time(image: Image, seconds: float) -> None:
    """Leaves out the part of a gap in which nothing more would happen."""
    end = trio.current_time() + min(seconds, MOST_GAP_SECONDS)
    while (left := end - trio.current_time()) > 1e-9:
        clean = not image.dirty_bytes or not image.settings.writeback_running
        await trio.sleep(min(left, QUIET_SECONDS))
        if clean:
            return
