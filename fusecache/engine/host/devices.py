"""The devices that a pool has open, and the time-outs of those that belong to no image and no store."""

import contextlib
import errno
from collections.abc import Iterable, Iterator

import trio

from fusecache.devices.core import Device
from fusecache.devices.guard import Guard
from fusecache.devices.uri import shown
from fusecache.engine.host.host import Host
from fusecache.engine.host.tasks import Tasks
from fusecache.errors import FusecacheError
from fusecache.store.cache import Cache
from fusecache.store.store import CACHE_TIMEOUT_SECONDS
from fusecache.turns import for_each

READ_ONLY_ERRNOS = (errno.EROFS, errno.EACCES, errno.EPERM)


class OpenDevices:
    def __init__(self, host: Host, tasks: Tasks) -> None:
        self.host, self._tasks = host, tasks
        self._open: list[Device] = []
        self._guards: dict[Guard, int] = {}

    @property
    def are_closing(self) -> bool:
        return self._tasks.are_ending

    async def open(
        self, location: str, timeout_seconds: float = CACHE_TIMEOUT_SECONDS, *, read_only: bool = False
    ) -> Device:
        with trio.move_on_after(timeout_seconds):
            self._open.append(await self.host.open(location, read_only=read_only))
            return self._open[-1]
        raise FusecacheError(f"{shown(location)} does not answer; check the device", errno.ETIMEDOUT)

    async def open_backing(self, location: str, read_only: bool, timeout_seconds: float) -> Device:
        try:
            return await self.open(location, timeout_seconds, read_only=read_only)
        except FusecacheError as error:
            if read_only or error.errno not in READ_ONLY_ERRNOS:
                raise
            raise FusecacheError(f"{error}, or mount with --read-only", error.errno) from error

    async def close(self, device: Device) -> None:
        if device in self._open:
            self._open.remove(device)
            with trio.CancelScope(shield=True):
                await self.host.close(device)

    async def close_all(self) -> None:
        await for_each(list(self._open), self.close)

    @contextlib.contextmanager
    def guarding(self, guard: Guard, timeout_seconds: int) -> Iterator[Guard]:
        """Bounds the waits for a device that is not yet a cache's or an image's."""
        self._guards[guard] = timeout_seconds
        if self.are_closing:
            guard.abandon()
        try:
            yield guard
        finally:
            del self._guards[guard]

    @contextlib.contextmanager
    def guarding_caches(self, caches: Iterable[Cache]) -> Iterator[None]:
        """The same for cache devices that have yet to join the pool, or have left it."""
        with contextlib.ExitStack() as stack:
            for cache in caches:
                stack.enter_context(self.guarding(cache.device, CACHE_TIMEOUT_SECONDS))
            yield

    def tick(self) -> None:
        for guard, timeout_seconds in list(self._guards.items()):
            guard.tick(timeout_seconds)

    def abandon(self) -> None:
        for guard in list(self._guards):
            guard.abandon()
