"""Holds the store, its catalogue and its reclaim, all of which are replaced as the first cache device comes
or the last one goes.
"""

import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterator
from functools import partial

import trio

from fusecache.devices.writebuffer import share_write_buffer
from fusecache.engine.caches import notes
from fusecache.engine.caches.mirror import Mirror
from fusecache.engine.caches.reclaim import Reclaim
from fusecache.engine.host.handover import Handover
from fusecache.engine.host.tasks import Tasks
from fusecache.pacing.bandwidth import Recent
from fusecache.policy.registry import make_policy
from fusecache.store.cache import Cache
from fusecache.store.catalogue import Catalogue
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.store import Store
from fusecache.store.transfer import Append
from fusecache.tunables import CacheSettings, PoolSettings, Value, apply_known
from fusecache.turns import Bell

logger = logging.getLogger("fusecache")


class Caches:
    """Iterates over the cache devices. `store` is None on a mount without one.

    `on_change` hears that the settings or the room for data have changed, and `on_loss` that the superblocks
    have recorded a failed device.
    """

    def __init__(
        self,
        handover: Handover,
        tasks: Tasks,
        on_change: Callable[[], None],
        on_loss: Callable[[], Awaitable[None]],
    ) -> None:
        self._handover, self._tasks, self._on_change, self._on_loss = handover, tasks, on_change, on_loss
        self.store: Store | None = None
        self.reclaim: Reclaim | None = None
        self.mirror: Mirror | None = None
        self.catalogue = Catalogue()
        self.settings = PoolSettings()
        self.attached_bytes = 0
        self.written_back = Recent()  # by all images together
        self._store_tasks = trio.CancelScope()
        self._commit_bell = Bell()
        self.failure_bell = Bell()
        self._warned: set[str] = set()

    def __iter__(self) -> Iterator[Cache]:
        return iter([cache for _, cache in sorted(self.store.caches.items())] if self.store else [])

    def __len__(self) -> int:
        return len(self.store.caches) if self.store else 0

    def __getitem__(self, position: int) -> Cache:
        return list(self)[position]

    @property
    def token(self) -> int:
        return self.store.superblock.token if self.store else 0

    @property
    def have_failed(self) -> bool:
        return self.store is not None and self.store.failed

    @property
    def are_degraded(self) -> bool:
        return self.store is not None and self.store.degraded

    @property
    def are_congested(self) -> bool:
        congestion = self.store.index.congestion if self.store else None
        return congestion is not None and bool(congestion.slow_reads or congestion.slow_writes)

    def unmirrored_bytes(self) -> int:
        return self.mirror.unmirrored_bytes() if self.mirror else 0

    def problems(self) -> list[str]:
        """What is wrong with the cache devices, each with what to do about it."""
        found = []
        self._note_faults()
        for cache in self:
            name = f"{cache.name} ({cache.location})"
            if cache.failure:
                found.append(
                    f"{name} has failed: {cache.failure}; check it. It is used again once it works, "
                    "and `fusecache register --cache` says what hinders that"
                )
            elif faults := notes.faults_of(self.catalogue, cache):
                found.append(f"{name} has {faults}; check it, then write 1 to its clear_stats")
        return found + (self.mirror.problems() if self.mirror and not self.have_failed else [])

    def _note_faults(self) -> None:
        for cache in self:
            notes.note_faults(self.catalogue, cache)

    async def clear_faults(self, cache: Cache) -> None:
        self._note_faults()
        for kind in ("bad_blocks", "failed_writes"):
            notes.note(self.catalogue, cache, kind, 0)
        await self.save_if_possible()

    def take_store(self, store: Store | None) -> None:
        """Goes over to a loaded store and its catalogue. Its tasks wait for `run_store`."""
        self._store_tasks.cancel()
        had_store, self.store, self.reclaim, self.mirror = self.store is not None, store, None, None
        if store or had_store:  # a server that finds no cache must leave the buffer to the next
            self._share_write_buffer()
        self.settings.dirty_copies = 2 if store and store.superblock.mirrored else 1
        if store is not None:
            self.catalogue = store.catalogue
            self.settings.label = store.superblock.label.encode()[:31].decode(errors="ignore")
            apply_known(self.settings, store.catalogue.settings)
            self.reclaim = Reclaim(store, self.settings)
            self.mirror = Mirror(store, self.reclaim, self.settings)
            store.on_failure = self._cache_failed
            store.tail.on_filling = self._commit_bell.ring

    def _share_write_buffer(self) -> None:
        share_write_buffer(self._handover.write_buffer, {cache.member.token: cache.device for cache in self})

    def run_store(self) -> None:
        if self.mirror is not None:
            self.mirror.resume()
        self.configure(new_policy=True)
        if self.store is not None and self.reclaim is not None and self.mirror is not None:
            self.store.on_restock = lambda: self.configure(new_policy=True)
            self._store_tasks = trio.CancelScope()
            self._tasks.spawn_within(
                self._store_tasks, partial(self._keep_store, self.store, self.reclaim, self.mirror)
            )
            notes.forget_departed(self.catalogue, self)

    async def _keep_store(self, store: Store, reclaim: Reclaim, mirror: Mirror) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(store.log.keep_marking)
            nursery.start_soon(reclaim.trimmer.run)
            nursery.start_soon(mirror.run)
            await reclaim.run()

    def configure(self, *, new_policy: bool = False) -> None:
        if self.store and self.reclaim:
            index = self.store.index
            self._share_write_buffer()
            if new_policy:
                self.store.use_policy(make_policy(index, self.settings), self._tasks.spawn)
            index.policy.configure(self.settings)
            index.congestion.configure(
                self.settings.congested_read_threshold_us, self.settings.congested_write_threshold_us
            )
            trimmed = [cache for cache in self if notes.recall(self.catalogue, cache, "discard")]
            index.trimmed_caches = sum(1 << cache.member.number for cache in trimmed)
            self.reclaim.configure()
        if self.mirror:
            self.mirror.wake()
        self._on_change()

    def share_out(self) -> None:
        """After a backing device has come, gone or grown."""
        records = self.catalogue.backings.values() if self.store else ()
        self.attached_bytes = sum(record.size_bytes for record in records if record.attached)
        if self.store:
            self.store.index.backing_blocks = self.attached_bytes // BLOCK_BYTES

    async def store_blocks(self, append: Append | None) -> bool:
        """Begins an Append once there is room, and waits for it. False if no room can be made."""
        return append is not None and self.reclaim is not None and await self.reclaim.store_blocks(append)

    async def save(self) -> None:
        """Makes all changes so far durable, or raises OSError."""
        if self.store is not None:
            self._note_faults()
            await self.store.log.commit()
        else:
            self._handover.keep_catalogue(self.catalogue.take_update(whole=True))

    async def save_if_possible(self) -> None:
        try:
            await self.save()
        except OSError:
            if not self._tasks.abandoned:
                self.warn_once("the cache has failed, so changes are not remembered")

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            logger.warning("%s", message)

    def _cache_failed(self, cache: Cache) -> None:
        self._handover.cache_failed[cache.member.number] = True
        self.failure_bell.ring()
        if self.store and self.store.is_settled and not self.store.failed:
            self._tasks.spawn(self._record_failure, self.store)

    async def _record_failure(self, store: Store) -> None:
        with contextlib.suppress(OSError):
            await store.log.save()
            await self._on_loss()

    async def keep_committing(self) -> None:
        while True:
            await self._commit_bell.wait()
            if self.store:
                with contextlib.suppress(OSError):
                    await self.store.log.settle()

    def tick(self) -> None:
        """Once a second, while the pool runs."""
        if self.store and not self.store.failed:
            self.store.index.policy.tick()
            if self.mirror:
                self.mirror.tick()
            self._note_faults()
            if self.store.log.has_work:
                self._commit_bell.ring()

    def abandon(self) -> None:
        if self.store:
            # First of all, so that nothing that the failing transfers set off is taken for the truth.
            self.store.tail.stopped = True
        for cache in self:
            cache.device.abandon()


class TunedCache:
    """The tunables of one cache device."""

    def __init__(self, caches: Caches, cache: Cache) -> None:
        self._caches, self._cache = caches, cache
        self.settings = CacheSettings(discard=notes.recall(caches.catalogue, cache, "discard"))

    async def set(self, name: str, value: Value) -> None:
        notes.note(self._caches.catalogue, self._cache, name, int(value))
        self._caches.configure()
        await self._caches.save_if_possible()
