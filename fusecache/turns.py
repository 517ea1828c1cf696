"""Small tools for tasks that take turns or work side by side."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from fusecache.errors import FusecacheError

T = TypeVar("T")


class Turns:
    """A lock. Unlike trio's it passes no checkpoint when free, and a task can wait for a turn to end without
    taking one, as those do who share a flush.
    """

    def __init__(self) -> None:
        self.taken = False
        self.on_free: Callable[[], None] = lambda: None
        self._lot = trio.lowlevel.ParkingLot()
        self._queue = trio.lowlevel.ParkingLot()

    async def ended(self) -> None:
        if self.taken:
            await self._lot.park()

    async def __aenter__(self) -> None:
        if self.taken:
            await self._queue.park()
        self.taken = True

    async def __aexit__(self, *exception: object) -> None:
        self.release()

    def release(self) -> None:
        if self._lot:
            self._lot.unpark_all()
        # The turn passes straight to the next in line, so that newcomers cannot starve it.
        self.taken = bool(self._queue and self._queue.unpark())
        self.on_free()


class Bell:
    """Wakes one background task. Rings that come while it works are remembered as one."""

    def __init__(self) -> None:
        self._event = trio.Event()

    def ring(self) -> None:
        self._event.set()

    async def wait(self) -> None:
        await self._event.wait()
        self._event = trio.Event()


async def for_each(items: list[T], work: Callable[[T], Awaitable[None]]) -> None:
    """All at once. Raises the refusal of the first item that has one."""
    refusals: dict[int, FusecacheError] = {}

    async def run(position: int, item: T) -> None:
        try:
            await work(item)
        except FusecacheError as error:
            refusals[position] = error

    async with trio.open_nursery() as nursery:
        for position, item in enumerate(items):
            nursery.start_soon(run, position, item)
    if refusals:
        raise refusals[min(refusals)]
