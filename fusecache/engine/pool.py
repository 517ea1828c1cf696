"""One pool: its cache devices, its images, and the tasks that keep them going."""

import contextlib
import errno
import logging
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import trio

from fusecache.devices.core import Device, trim_buffers
from fusecache.devices.guard import Guard
from fusecache.devices.uri import shown
from fusecache.engine.caches.reclaim import Reclaim
from fusecache.engine.host.handover import Handover
from fusecache.engine.host.host import Host
from fusecache.engine.image.image import Image
from fusecache.engine.manage import register_backing, register_cache
from fusecache.engine.ranges import Ranges
from fusecache.errors import FusecacheError
from fusecache.policy.registry import make_policy
from fusecache.policy.shards import Sampler
from fusecache.store.cache import Cache
from fusecache.store.catalogue import Catalogue
from fusecache.store.geometry import BLOCK_BYTES, SECTOR_BYTES
from fusecache.store.recovery import Progress
from fusecache.store.store import CACHE_TIMEOUT_SECONDS, Store
from fusecache.tunables import POOL_TUNABLES, PoolSettings, Value, apply_known, check_value
from fusecache.turns import Bell, Turns

logger = logging.getLogger("fusecache")

MEASURED_PER_TICK = 2


@dataclass(frozen=True)
class PoolFigures:
    capacity_bytes: int = 0
    used_bytes: int = 0
    dirty_bytes: int = 0
    pinned_bytes: int = 0
    in_use_percent: int = 0


class Pool:
    """`store` is None on a mount without a cache. Methods raise FusecacheError, but for `save`."""

    def __init__(self, host: Host, nursery: trio.Nursery) -> None:
        self.host, self.handover = host, Handover(host.handover)
        self.store: Store | None = None
        self.reclaim: Reclaim | None = None
        self.catalogue = Catalogue()
        self.settings = PoolSettings()
        self.images: dict[str, Image] = {}
        self.sampler = Sampler()
        self.on_change: list[Callable[[Image], None]] = []  # an image came, went or changed its size
        self.given_up: dict[str, Ranges] = {}  # at the start, by image
        self.attached_bytes = 0
        self.changes = Turns()  # cache devices come and go one at a time
        self.devices: list[Device] = []
        self.abandoned = False
        self._nursery = nursery
        self._store_tasks = trio.CancelScope()
        self._commit_bell = Bell()
        self._guards: dict[Guard, int] = {}
        self._warned: set[str] = set()

    # What it is

    @property
    def uuid(self) -> str | None:
        return str(self.store.superblock.uuid) if self.store else None

    @property
    def token(self) -> int:
        return self.store.superblock.token if self.store else 0

    @property
    def caches(self) -> list[Cache]:
        return [cache for _, cache in sorted(self.store.caches.items())] if self.store else []

    def figures(self) -> PoolFigures:
        if self.store is None:
            return PoolFigures()
        index, held = self.store.index, self.store.index.holdings()
        return PoolFigures(
            capacity_bytes=index.pool_buckets * self.store.bucket_bytes,
            used_bytes=held["blocks"] * BLOCK_BYTES,
            dirty_bytes=held["dirty_sectors"] * SECTOR_BYTES,
            pinned_bytes=held["pinned_blocks"] * BLOCK_BYTES,
            in_use_percent=index.in_use(),
        )

    def problems(self) -> list[str]:
        """What is wrong with the cache devices, each with what to do about it."""
        found = []
        for cache in self.caches:
            name = f"{cache.name} ({cache.location})"
            if cache.failure:
                found.append(f"{name} has failed: {cache.failure}; check it, then unmount and mount again")
            elif cache.bad_reads:
                found.append(f"{name} has given {cache.bad_reads} damaged or unreadable blocks; check it")
        return found

    # Changes

    def assign(self, name: str, value: Value) -> None:
        check_value(POOL_TUNABLES, name, value)
        cutoffs = {
            "cutoff_writeback": self.settings.cutoff_writeback,
            "cutoff_writeback_sync": self.settings.cutoff_writeback_sync,
        }
        if name in cutoffs:
            cutoffs[name] = int(value)
            if cutoffs["cutoff_writeback"] >= cutoffs["cutoff_writeback_sync"]:
                raise FusecacheError(
                    "cutoff_writeback must stay below cutoff_writeback_sync; change the other first"
                )
        switched = name == "cache_replacement_policy" and value != self.settings.cache_replacement_policy
        setattr(self.settings, name, value)
        self.catalogue.set_setting(name, value)
        self.configure(new_policy=switched)

    async def set(self, name: str, value: Value) -> None:
        self.assign(name, value)
        await self.save_if_possible()

    async def add_backing(
        self, name: str, location: str, settings: Mapping[str, Value] | None = None
    ) -> Image:
        return await register_backing.add_backing(self, name, location, settings or {})

    async def remove_backing(
        self, image: Image, *, discard_dirty: bool = False, progress: Progress | None = None
    ) -> Ranges:
        """The image must not be in use. Returns the dirty data that was given up."""
        return await register_backing.remove_backing(self, image, discard_dirty, progress)

    async def add_cache(self, location: str) -> None:
        await register_cache.add_cache(self, location)

    def check_remove_cache(self, name: str) -> None:
        """Raises what `remove_cache` would refuse at once."""
        register_cache.cache_to_remove(self, name)

    async def remove_cache(
        self, name: str, *, discard_dirty: bool = False, progress: Progress | None = None
    ) -> dict[str, Ranges]:
        """Removing the last one leaves a mount without a cache. Returns the dirty data given up, by image."""
        return await register_cache.remove_cache(self, name, discard_dirty, progress)

    # For the rest of the engine

    def configure(self, *, new_policy: bool = False) -> None:
        if self.store and self.reclaim:
            index = self.store.index
            if new_policy:
                self.store.use_policy(make_policy(index, self.settings), self.spawn)
            index.policy.configure(self.settings)
            self.reclaim.configure()
        for image in self.images.values():
            image.configure()

    def share_out(self) -> None:
        self.attached_bytes = sum(image.size_bytes for image in self.images.values() if image.store)
        if self.store:
            self.store.index.backing_blocks = self.attached_bytes // BLOCK_BYTES

    def announce(self, image: Image) -> None:
        for callback in self.on_change:
            callback(image)

    def take_store(self, store: Store | None) -> None:
        """Makes a loaded store, and its catalogue, the pool's. Its tasks wait for `run_store`."""
        self._store_tasks.cancel()
        self.store, self.reclaim = store, None
        if store is not None:
            self.catalogue = store.catalogue
            self.settings.label = store.superblock.label.encode()[:31].decode(errors="ignore")
            apply_known(self.settings, store.catalogue.settings)
            self.reclaim = Reclaim(store, self.settings)
            store.on_failure = self._cache_failed
            store.tail.on_filling = self._commit_bell.ring

    def run_store(self) -> None:
        self.configure(new_policy=True)
        if self.store is not None and self.reclaim is not None:
            self.store.on_restock = lambda: self.configure(new_policy=True)
            self._store_tasks = trio.CancelScope()
            self.spawn(self._run_within, self._store_tasks, self.reclaim.run)

    def run_image(self, image: Image) -> None:
        self.spawn(self._run_within, image.tasks, image.writeback.run)

    @staticmethod
    async def _run_within(scope: trio.CancelScope, task: Callable[[], Awaitable[None]]) -> None:
        with scope:
            await task()

    @property
    def is_ending(self) -> bool:
        return self.abandoned or self._nursery.cancel_scope.cancel_called

    def spawn(self, task: Callable[..., Awaitable[object]], *arguments: Any) -> None:
        """Runs a task until the pool stops."""
        if not self._nursery.cancel_scope.cancel_called:
            self._nursery.start_soon(task, *arguments)

    def _cache_failed(self, cache: Cache) -> None:
        self.handover.cache_failed[cache.member.number] = True
        if self.store and self.store.is_settled and not self.store.failed:
            self.spawn(self._record_failure, self.store)

    async def _record_failure(self, store: Store) -> None:
        with contextlib.suppress(OSError):
            await store.log.save()
            for image in list(self.images.values()):
                await image.claim.renew()

    async def save(self) -> None:
        """Makes all changes so far durable, or raises OSError."""
        if self.store is not None:
            await self.store.log.commit()
        else:
            self.handover.keep_catalogue(self.catalogue.take_update(whole=True))

    async def save_if_possible(self) -> None:
        try:
            await self.save()
        except OSError:
            if not self.abandoned:
                self.warn_once("the cache has failed, so changes are not remembered")

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            logger.warning("%s", message)

    async def open(self, location: str, timeout_seconds: float = CACHE_TIMEOUT_SECONDS) -> Device:
        with trio.move_on_after(timeout_seconds):
            self.devices.append(await self.host.open(location))
            return self.devices[-1]
        raise FusecacheError(f"{shown(location)} does not answer; check the device", errno.ETIMEDOUT)

    async def close(self, device: Device) -> None:
        if device in self.devices:
            self.devices.remove(device)
            with trio.CancelScope(shield=True):
                await self.host.close(device)

    @contextlib.contextmanager
    def guarding(self, guard: Guard, timeout_seconds: int) -> Iterator[Guard]:
        """Bounds the waits for a device that is not yet a cache's or an image's."""
        self._guards[guard] = timeout_seconds
        if self.is_ending:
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

    def abandon_backings(self) -> None:
        for guard in (*self._guards, *(image.backing.device for image in self.images.values())):
            guard.abandon()

    def abandon(self) -> None:
        """Ends all I/O, as a crash would, so that every task can end."""
        self.abandoned = True
        if self.store:
            # First of all, so that nothing that the failing transfers set off is taken for the truth.
            self.store.tail.stopped = True
        for cache in self.caches:
            cache.device.abandon()
        self.abandon_backings()

    # Background work

    async def keep_committing(self) -> None:
        while True:
            await self._commit_bell.wait()
            if self.store:
                with contextlib.suppress(OSError):
                    await self.store.log.commit()

    async def keep_time(self, running: Callable[[], bool]) -> None:
        """Once a second. Until the pool is `running`, only the time-outs."""
        turn = 0
        while True:
            await trio.sleep(1)
            trim_buffers()
            for guard, timeout_seconds in list(self._guards.items()):
                guard.tick(timeout_seconds)
            if self.store:
                self.store.tick()
            if not running():
                for image in list(self.images.values()):
                    image.backing.device.tick(image.settings.io_timeout)
                continue
            if self.store and not self.store.failed:
                self.store.index.policy.tick()
                if self.store.log.has_work:
                    self._commit_bell.ring()
            images = list(self.images.values())
            for image in images:
                image.upkeep.tick()
            turn = turn + MEASURED_PER_TICK if turn + MEASURED_PER_TICK < len(images) else 0
            for image in islice(images, turn, turn + MEASURED_PER_TICK):
                image.upkeep.look_for_growth()
