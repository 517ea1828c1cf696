"""Starting a pool. A start examines everything before it writes anything."""

import errno
import logging
import os
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

import trio

from fusecache.devices.core import Device
from fusecache.devices.uri import shown
from fusecache.engine.caches.assembly import Assembly, assemble, dirty_ranges_on, refuse_losses
from fusecache.engine.host.host import Host
from fusecache.engine.image import connect
from fusecache.engine.image.connect import Overrides, RefusedError, Verdict
from fusecache.engine.image.image import Image
from fusecache.engine.manage import membership, register_backing
from fusecache.engine.manage.stop import stop
from fusecache.engine.plan import Plan
from fusecache.engine.pool import Pool
from fusecache.engine.ranges import Ranges
from fusecache.errors import FusecacheError
from fusecache.store.catalogue import BackingRecord
from fusecache.store.recovery import DamagedLogError, Progress
from fusecache.text import quoted
from fusecache.tunables import DEVICE_TUNABLES, POOL_TUNABLES, Value, apply_known, check_value
from fusecache.turns import for_each

logger = logging.getLogger("fusecache")

PATIENCE_SECONDS = 4  # for a remembered backing device


@dataclass
class _Arrival:
    """A backing device that has been examined. `image` is None for a new one, `device` for a missing one."""

    location: str
    verdict: Verdict
    device: Device | None = None
    image: Image | None = None
    record: BackingRecord | None = None
    named: bool = False


class _Start:
    def __init__(self, pool: Pool, plan: Plan, progress: Progress | None) -> None:
        self.pool, self.plan, self.progress = pool, plan, progress
        self.arrivals: dict[str, _Arrival] = {}

    def _overrides(self, name: str) -> Overrides:
        return Overrides(name in self.plan.trust, self.plan.discard_dirty)

    async def run(self) -> None:
        pool, plan = self.pool, self.plan
        self._check_plan()
        assembly = await self._load()
        await for_each(plan.backings, self._examine_named)
        if unknown := [name for name in plan.trust if name not in pool.images and name not in self.arrivals]:
            raise FusecacheError(f"--trust-backing names {unknown[0]}, but the pool has no such device")
        await for_each(
            [each for each in pool.images.values() if each.name not in self.arrivals],
            self._examine_remembered,
        )
        register_backing.check_room(pool, [each.record for each in self.arrivals.values() if each.record])
        for key, value in sorted(plan.pool_settings.items(), key=self._cutoffs_apart):
            pool.assign(key, value)

        await self._activate(assembly)
        for name in (*(name for name, _ in plan.backings), *pool.images):
            if (arrival := self.arrivals.get(name)) and arrival.record and not arrival.image:
                arrival.image = register_backing.enter(pool, arrival.record)
        await for_each(list(self.arrivals.values()), self._admit)
        pool.caches.share_out()
        pool.caches.run_store()
        await self._settle_caches(assembly)
        for image in pool.images.values():
            pool.run_image(image)
        await self._settle_backings()
        pool.handover.set_started(True)

    def _cutoffs_apart(self, setting: tuple[str, Value]) -> bool:
        """The two cutoffs must stay in order, so the one that moves away from the other goes first."""
        key, value = setting
        return (key == "cutoff_writeback" and int(value) > self.pool.settings.cutoff_writeback) or (
            key == "cutoff_writeback_sync" and int(value) < self.pool.settings.cutoff_writeback_sync
        )

    def _check_plan(self) -> None:
        names = [name for name, _ in self.plan.backings]
        for name in names:
            register_backing.check_name(name)
            if names.count(name) > 1:
                raise FusecacheError(
                    f"two devices are named {name}; give each its own name, as in NAME=DEVICE"
                )
        for name in self.plan.without:
            if not re.fullmatch("cache[0-9]+", name):
                raise FusecacheError(
                    f"--without takes a cache device's name, such as cache1, not {quoted(name)}"
                )
        for key, value in self.plan.device_settings.items():
            check_value(DEVICE_TUNABLES, key, value)
        for key, value in self.plan.pool_settings.items():
            check_value(POOL_TUNABLES, key, value)

    async def _open_cache(self, location: str) -> Device:
        device = await self.pool.devices.open(location)
        if device.read_only:
            raise FusecacheError(f"{location} is read-only, so it cannot be a cache device", errno.EROFS)
        return device

    async def _load(self) -> Assembly:
        pool, plan = self.pool, self.plan
        caches, tail = plan.caches, pool.handover.tail()
        if pool.handover.uncached:
            caches, tail.committed = [], tail.head
        assembly = await assemble(self._open_cache, caches, plan.without, tail, plan.superblock)
        store = assembly.store
        pool.caches.take_store(store)
        if store is not None:
            await store.load(
                takeover=pool.handover.takeover, accept_unreadable=plan.discard_dirty, progress=self.progress
            )
            apply_known(pool.settings, store.catalogue.settings)
        elif pool.handover.takeover:
            pool.caches.catalogue.replay(pool.handover.catalogue())
            apply_known(pool.settings, pool.caches.catalogue.settings)
        refuse_losses(assembly, plan.without, plan.discard_dirty)
        if store is None and plan.caches and not plan.backings and not pool.handover.takeover:
            raise FusecacheError(
                "without its cache, nothing remembers the backing devices; name them with --backing"
            )
        for device in assembly.unused:
            await pool.devices.close(device)
        for number, record in sorted(pool.caches.catalogue.backings.items()):
            try:
                register_backing.check_name(record.name)
            except FusecacheError as error:
                raise DamagedLogError(
                    store.location if store else "", "it lists an impossible name"
                ) from error
            if record.name in pool.images:
                raise DamagedLogError(store.location if store else "", "it lists a name twice")
            pool.make_image(number)
        return assembly

    async def _examine_named(self, backing: tuple[str, str]) -> None:
        pool, (name, location) = self.pool, backing
        device = await register_backing.open_unused(pool, location)
        record, image = connect.describe(name, location, device), pool.images.get(name)
        twin = next((each for each in pool.images.values() if each.record.identity == record.identity), image)
        if twin is not image and twin is not None:
            if image is not None or name != os.path.basename(location.rstrip("/")):
                raise FusecacheError(
                    f"this pool knows {device.location} as {twin.name}; name it so, or unregister it first",
                    errno.EEXIST,
                )
            image = twin
        if image is None and self.plan.known_only:
            known = ", ".join(pool.images) or "none"
            raise FusecacheError(
                f"this pool has no backing device named {name}; it has {known}", errno.ENOENT
            )
        if image is None:
            verdict = await connect.examine_new(pool.devices, pool.caches, device, self._overrides(name))
            self.arrivals[name] = _Arrival(location, verdict, device, record=record, named=True)
            return
        try:
            verdict = await connect.examine(pool.devices, image, device, self._overrides(image.name))
        except OSError as error:
            raise FusecacheError(
                f"cannot read {shown(location)}: {error.strerror}; check the device", errno.EIO
            ) from error
        self.arrivals[image.name] = _Arrival(location, verdict, device, image, named=True)

    async def _examine_remembered(self, image: Image) -> None:
        """One that is missing or slow is left to the background, as all are on a takeover."""
        pool, location, overrides = self.pool, image.record.path, self._overrides(image.name)
        device = None
        try:
            if not pool.handover.takeover:
                device = await register_backing.open_unused(pool, location, PATIENCE_SECONDS)
                verdict = await connect.examine(pool.devices, image, device, overrides, PATIENCE_SECONDS)
                self.arrivals[image.name] = _Arrival(location, verdict, device, image)
                return
        except (FusecacheError, OSError) as error:
            if isinstance(error, RefusedError) or error.errno == errno.EBUSY:
                raise
            if error.errno == errno.ETIMEDOUT:
                logger.warning("%s: %s has not answered yet; going on meanwhile", image.name, image.location)
            else:
                connect.note_absence(pool.devices, image, error)
            if device is not None:
                await pool.devices.close(device)
        self.arrivals[image.name] = _Arrival(
            location, await connect.examine(pool.devices, image, None, overrides), image=image
        )

    async def _activate(self, assembly: Assembly) -> None:
        pool, store = self.pool, self.pool.store
        if store is None:
            return
        for arrival in self.arrivals.values():
            if arrival.image:
                await connect.distrust_if_left_behind(arrival.image, arrival.verdict)
        for cache in assembly.missing:
            for name, ranges in dirty_ranges_on(store, cache).items():
                logger.warning("%s: lost %s with %s", name, ranges, cache.name)
                pool.given_up[name] = Ranges([*pool.given_up.get(name, ()), *ranges])
        for cache in pool.caches:
            if pool.handover.cache_failed[cache.member.number]:
                store.fail(cache, "it had failed under the last server")
        for cache in await store.find_dropped_writes():
            store.fail(cache, "it has dropped writes of the last server")
        claims = [each.verdict.claim for each in self.arrivals.values()]
        known_losses = max((each.losses for each in claims if each.pool == pool.caches.token), default=0)
        try:
            if not store.failed:
                await store.activate(known_losses)
        except OSError as error:
            if not pool.handover.takeover:
                cause = next((cache.failure for cache in pool.caches if cache.failure), error.strerror)
                raise FusecacheError(
                    f"cannot write to {store.location}: {cause}; check the device and its free space",
                    errno.EIO,
                ) from error

    async def _admit(self, arrival: _Arrival) -> None:
        pool, image = self.pool, arrival.image
        if image is None:
            return
        if arrival.named or not self.plan.backings:
            for key, value in self.plan.device_settings.items():
                image.assign(key, value)
        await register_backing.forget_intents(pool, image)
        given_up = await connect.accept(image, arrival.device, arrival.location, arrival.verdict)
        unreadable = await image.salvage.give_up_unreadable() if self.plan.discard_dirty else Ranges()
        if given_up or unreadable:
            pool.given_up[image.name] = Ranges([*pool.given_up.get(image.name, ()), *given_up, *unreadable])

    async def _settle_caches(self, assembly: Assembly) -> None:
        pool, store = self.pool, self.pool.store
        if store is None or store.failed:
            return
        try:
            await membership.resume(pool, store)
            for stranger in assembly.strangers:
                await membership.join(pool, store, stranger)
        except (FusecacheError, OSError) as error:
            logger.warning("the log stays where it is: %s", error)

    async def _settle_backings(self) -> None:
        """Waits a little for the devices' first flush and samples, without which nothing is cached."""
        pool, done = self.pool, []

        async def settle(image: Image, event: trio.Event) -> None:
            if image.backing.device.inner is not None:
                await connect.settle_in(image)
            elif not image.backing.first_attempt.is_set():
                await connect.reconnect(pool.devices, image, self._overrides(image.name))
            event.set()

        for image in pool.images.values():
            event = trio.Event()
            pool.tasks.spawn(settle, image, event)
            if image.backing.device.inner is not None:
                done.append(event)
        with trio.move_on_after(PATIENCE_SECONDS):
            for event in done:
                await event.wait()
        await pool.caches.save_if_possible()


@asynccontextmanager
async def open_pool(host: Host, plan: Plan, progress: Progress | None = None) -> AsyncIterator[Pool]:
    """Leaving in the ordinary way is a clean stop, which keeps dirty data. Any other way is a crash."""
    pool, ended, running = None, trio.Event(), False

    async def run_tasks(task_status: trio.TaskStatus[trio.Nursery]) -> None:
        async with trio.open_nursery() as tasks:
            task_status.started(tasks)
            await trio.sleep_forever()
        ended.set()

    async def watch(pool: Pool) -> None:
        try:
            await pool.keep_time(lambda: running)
        finally:
            pool.abandon()

    try:
        async with trio.open_nursery() as nursery:
            tasks = await nursery.start(run_tasks)
            pool = Pool(host, tasks)
            nursery.start_soon(watch, pool)
            pool.tasks.spawn(pool.caches.keep_committing)
            await _Start(pool, plan, progress).run()
            running = True
            yield pool
            running = False
            await stop(pool, ended)
            nursery.cancel_scope.cancel()
    except BaseExceptionGroup as group:
        if len(group.exceptions) == 1:
            raise group.exceptions[0] from group.exceptions[0].__cause__
        raise
    finally:
        if pool is not None:
            with trio.CancelScope(shield=True):
                await pool.devices.close_all()
