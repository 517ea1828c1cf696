"""How long a model device takes over a transfer, in trio's clock."""

import heapq
import itertools
import math
import random
from collections.abc import Callable
from typing import Protocol

import trio

from fusecache.devices.core import Io, Op


class Timing(Protocol):
    """Holds the queue of one device, so devices do not share an instance."""

    def finish_time(self, io: Io, now: float, size_bytes: int) -> float: ...


class Latency:
    """Any number of transfers at once. Each takes `seconds`, or a seeded random time up to `at_most`."""

    def __init__(self, seconds: float, at_most: float | None = None, *, seed: int = 0) -> None:
        self.seconds = seconds
        self.at_most = at_most
        self._random = random.Random(seed)

    def finish_time(self, io: Io, now: float, size_bytes: int) -> float:
        if self.at_most is None:
            return now + self.seconds
        return now + self._random.uniform(self.seconds, self.at_most)


class Disk:
    """One head that serves transfers in order of arrival.

    A seek has a fixed part and a part that grows with the root of the distance, scaled so that seeks spread
    evenly over the device average `1 / iops`. A short gap ahead costs only the time to pass over it.
    """

    FIXED_SHARE = 0.3
    MEAN_ROOT_OF_DISTANCE = 8 / 15  # between two uniform points of the unit interval

    def __init__(self, iops: float = 100, bytes_per_second: float = 150e6) -> None:
        self.iops = iops
        self.bytes_per_second = bytes_per_second
        self.busy_seconds = 0.0
        self._head = 0
        self._free_at = -math.inf

    def finish_time(self, io: Io, now: float, size_bytes: int) -> float:
        if io.op in (Op.READ, Op.WRITE):
            service = self._seek_seconds(io.offset, size_bytes) + io.length / self.bytes_per_second
            self._head = io.offset + io.length
        else:
            service = self.FIXED_SHARE / self.iops
        self.busy_seconds += service
        self._free_at = max(now, self._free_at) + service
        return self._free_at

    def _seek_seconds(self, offset: int, size_bytes: int) -> float:
        gap = offset - self._head
        travel = math.sqrt(min(abs(gap) / size_bytes, 1)) / self.MEAN_ROOT_OF_DISTANCE
        seek = (self.FIXED_SHARE + (1 - self.FIXED_SHARE) * travel) / self.iops
        return min(seek, gap / self.bytes_per_second) if gap >= 0 else seek


class Ssd:
    """`channels` transfers wait out their latency side by side, then share one link."""

    def __init__(self, seconds: float = 100e-6, bytes_per_second: float = 2e9, channels: int = 16) -> None:
        self.seconds = seconds
        self.bytes_per_second = bytes_per_second
        self._channels_free_at = [-math.inf] * channels
        self._link_free_at = -math.inf

    def finish_time(self, io: Io, now: float, size_bytes: int) -> float:
        finish = max(now, self._channels_free_at[0]) + self.seconds
        if io.op in (Op.READ, Op.WRITE):
            finish = self._link_free_at = max(finish, self._link_free_at) + io.length / self.bytes_per_second
        heapq.heapreplace(self._channels_free_at, finish)
        return finish


class _Alarms:
    """The pending callbacks of one trio run, served by a single task."""

    def __init__(self) -> None:
        self._due: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._sleep = trio.CancelScope()
        trio.lowlevel.spawn_system_task(self._run)

    def add(self, when: float, callback: Callable[[], None]) -> None:
        heapq.heappush(self._due, (when, next(self._order), callback))
        if when < self._sleep.deadline:
            self._sleep.deadline = when

    async def _run(self) -> None:
        while True:
            self._sleep = trio.CancelScope(deadline=self._due[0][0] if self._due else math.inf)
            with self._sleep:
                await trio.lowlevel.wait_task_rescheduled(lambda _: trio.lowlevel.Abort.SUCCEEDED)
            now = trio.current_time()
            while self._due and self._due[0][0] <= now:
                heapq.heappop(self._due)[2]()


_alarms = trio.lowlevel.RunVar[_Alarms]("alarms")


def call_at(when: float, callback: Callable[[], None]) -> None:
    """Calls back at that time of trio's clock, and never before this returns."""
    try:
        alarms = _alarms.get()
    except LookupError:
        _alarms.set(alarms := _Alarms())
    alarms.add(when, callback)
