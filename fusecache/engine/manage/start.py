"""Starting a pool. A start examines everything before it writes anything."""

import errno
import logging
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from fusecache.devices.core import Device
from fusecache.engine.caches.assembly import Assembly, assemble, dirty_ranges_on, refuse_losses
from fusecache.engine.host.devices import READ_ONLY_ERRNOS
from fusecache.engine.host.host import Host
from fusecache.engine.image import connect
from fusecache.engine.image.image import Image
from fusecache.engine.manage import membership, mirroring, register_backing, returns, scrub
from fusecache.engine.manage.arrivals import PATIENCE_SECONDS, STRAGGLER_SECONDS, Arrival, Arrivals, Patience
from fusecache.engine.manage.stop import stop
from fusecache.engine.plan import Plan
from fusecache.engine.pool import Pool
from fusecache.engine.ranges import Ranges
from fusecache.errors import FusecacheError
from fusecache.store import lifecycle
from fusecache.store.recovery import DamagedLogError, Progress
from fusecache.text import quoted
from fusecache.tunables import DEVICE_TUNABLES, POOL_TUNABLES, Value, apply_known, check_value
from fusecache.turns import for_each

logger = logging.getLogger("fusecache")

# An old copy that is taken back into use counts on from far beyond the newer one, which is then the old one.
GENERATION_LEAP = 1 << 24


class _Start:
    def __init__(self, pool: Pool, plan: Plan, progress: Progress | None) -> None:
        self.pool, self.plan, self.progress = pool, plan, progress
        self.arrivals = Arrivals(pool, plan)

    async def run(self) -> None:
        pool, plan, arrivals = self.pool, self.plan, self.arrivals.by_name
        self._check_plan()
        if not pool.handover.takeover:
            pool.handover.read_only = plan.read_only
        assembly = await self._load()
        await self.arrivals.gather()
        # Consent is asked for only now, when the cache is known to be no old copy.
        refuse_losses(assembly, plan.without, plan.consent.covers_unreadable)
        self._require_claims(assembly)
        new = {
            name: each.examined.found
            for name, each in arrivals.items()
            if not each.image and each.examined.found
        }
        register_backing.check_room(pool, list(new.values()))
        for key, value in sorted(plan.pool_settings.items(), key=self._cutoffs_apart):
            pool.assign(key, value)

        await self._activate(assembly)
        self.arrivals.note_absences()
        for name, _ in plan.backings:
            if name in new:
                arrivals[name].image = register_backing.enter(pool, new[name])
        # Where disks have traded addresses, one image's new claim replaces the old one of another.
        await for_each(list(arrivals.values()), self._mend)
        await for_each(list(arrivals.values()), self._bind)
        pool.caches.share_out()
        pool.caches.run_store()
        await self._settle_caches(assembly)
        await pool.settle_mirror()
        for image in pool.images.values():
            pool.run_image(image)
        await self._settle_backings()
        pool.handover.set_started(True)
        if not plan.rescue:
            pool.tasks.spawn(mirroring.keep_log_mirrored, pool)
            pool.tasks.spawn(scrub.keep_scrubbing, pool)
            pool.tasks.spawn(returns.watch, pool)

    def _require_claims(self, assembly: Assembly) -> None:
        """Only the claims can tell that the devices at hand are not the ones that were left behind."""
        unasked = [cache.name for cache in assembly.missing if cache.name not in self.plan.without]
        if not unasked or self.pool.handover.takeover:
            return
        for name, arrival in self.arrivals.by_name.items():
            claims = arrival.examined.facts.history.claims.values()
            if arrival.image and not any(claim.pool == self.pool.caches.token for claim in claims):
                raise FusecacheError(
                    f"{unasked[0]} is missing, and this host has no claim on {name} to show that the rest is "
                    f"up to date. If the pool never went on with {unasked[0]} alone, add "
                    + " ".join(f"--without {each}" for each in unasked),
                    errno.ENOENT,
                )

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
        try:
            device = await self.pool.devices.open(location)
        except FusecacheError as error:
            if not (self.plan.rescue and error.errno in READ_ONLY_ERRNOS):
                raise
            device = await self.pool.devices.open(location, read_only=True)
        if device.read_only and not self.plan.rescue:
            raise FusecacheError(
                f"{location} is read-only, so it cannot be a cache device; "
                "`fusecache recover` saves its dirty data",
                errno.EROFS,
            )
        return device

    async def _load(self) -> Assembly:
        pool, plan = self.pool, self.plan
        caches, tail = plan.caches, pool.handover.tail()
        if pool.handover.uncached:
            caches, tail.committed = [], tail.head
        degraded = plan.degraded or pool.handover.takeover
        assembly = await assemble(self._open_cache, caches, plan.without, tail, plan.superblock, degraded)
        store = assembly.store
        # The users of a mirror that is being taken over have been promised to see no failure.
        assembly.degraded = plan.degraded or bool(degraded and store and store.superblock.mirrored)
        pool.caches.take_store(store)
        if store is not None:
            await lifecycle.load(
                store,
                takeover=pool.handover.takeover,
                accept_unreadable=plan.discard_dirty,
                progress=self.progress,
            )
            apply_known(pool.settings, store.catalogue.settings)
        elif pool.handover.takeover:
            pool.caches.catalogue.replay(pool.handover.catalogue())
            apply_known(pool.settings, pool.caches.catalogue.settings)
        if store is not None and not plan.backings:
            membership.refuse_if_removed(store)
        refuse_losses(assembly, plan.without, lambda name: True)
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

    async def _activate(self, assembly: Assembly) -> None:
        pool, store = self.pool, self.pool.store
        if store is None:
            return
        arrivals = self.arrivals.by_name.values()
        for arrival in arrivals:
            if arrival.image:
                await connect.distrust_old_copy(arrival.image, arrival.examined, arrival.verdict)
        for cache in assembly.missing:
            if cache.name not in self.plan.without:
                logger.warning("going on without %s (%s), which is missing", cache.name, cache.location)
            for name, ranges in dirty_ranges_on(store, cache).items():
                logger.warning("%s: lost %s with %s", name, ranges, cache.name)
                pool.given_up.setdefault(name, Ranges()).update(ranges)
        for cache in pool.caches:
            if pool.handover.cache_failed[cache.member.number]:
                store.fail(cache, "it had failed under the last server")
            elif cache.device.inner and cache.device.inner.read_only:
                store.fail(cache, "it is read-only")
        for cache in await lifecycle.find_dropped_writes(store):
            store.fail(cache, "it has dropped writes of the last server")
        histories = [each.examined.facts.history for each in arrivals]
        claims = [each.claims[each.claim_name] for each in histories if each.claim_name in each.claims]
        ours = [claim for claim in claims if claim.pool == pool.caches.token]
        losses = max((claim.losses for claim in ours), default=0)
        generation = max((claim.generation for claim in ours), default=0)
        try:
            if not store.failed:
                await lifecycle.activate(
                    store, losses, generation + GENERATION_LEAP * (generation > store.superblock.generation)
                )
        except OSError as error:
            if not (pool.handover.takeover or self.plan.rescue):
                cause = next((cache.failure for cache in pool.caches if cache.failure), error.strerror)
                raise FusecacheError(
                    f"cannot write to {store.location}: {cause}; check the device and its free space",
                    errno.EIO,
                ) from error

    async def _mend(self, arrival: Arrival) -> None:
        pool, image = self.pool, arrival.image
        if image is None:
            return
        if arrival.is_named or not self.plan.backings:
            for key, value in self.plan.device_settings.items():
                image.assign(key, value)
        await register_backing.forget_intents(pool, image)
        self._note_given_up(image, await connect.mend(pool.devices, image, arrival.examined, arrival.verdict))

    async def _bind(self, arrival: Arrival) -> None:
        if image := arrival.image:
            await connect.bind(image, arrival.examined)
            if self.plan.consent.covers_unreadable(image.name):
                self._note_given_up(image, await image.salvage.give_up_unreadable())

    def _note_given_up(self, image: Image, ranges: Ranges) -> None:
        if ranges:
            self.pool.given_up.setdefault(image.name, Ranges()).update(ranges)

    async def _settle_caches(self, assembly: Assembly) -> None:
        pool, store = self.pool, self.pool.store
        if store is None:
            return
        try:
            if not store.failed:
                await membership.resume(pool, store)
        except (FusecacheError, OSError) as error:
            logger.warning("the log stays where it is: %s", error)
        for stranger in assembly.strangers:
            try:
                await membership.join(pool, store, stranger)
            except (FusecacheError, OSError) as error:
                where = stranger.device.location
                logger.warning("%s was not added: %s; try `fusecache register --cache`", where, error)
            await membership.close_if_outside(pool, stranger.device)

    async def _settle_backings(self) -> None:
        """Waits a little for the devices' first flush and samples, without which nothing is cached."""
        pool, done, patience = self.pool, [], Patience(PATIENCE_SECONDS, STRAGGLER_SECONDS)

        async def settle(image: Image, event: trio.Event) -> None:
            if image.backing.device.inner is not None:
                await connect.settle_in(image)
                patience.answered()
            elif not image.backing.first_attempt.is_set():
                await connect.reconnect(pool.devices, image, self.arrivals.allowed(image.name))
            event.set()

        for image in pool.images.values():
            event = trio.Event()
            pool.tasks.spawn(settle, image, event)
            if image.backing.device.inner is not None:
                done.append(event)
        with patience.scope():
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
