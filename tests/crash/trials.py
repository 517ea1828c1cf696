"""Operations that are cut after every single device write. Each trial is a function of a `Trial`."""

import random
from contextlib import ExitStack, contextmanager

import trio

from fusecache.devices.core import Op
from fusecache.devices.timing import Latency
from fusecache.engine.caches.caches import TunedCache
from tests.crash import changes, checks, faults, mirror, mishaps, moves, workload
from tests.crash.life import Life
from tests.crash.simulator import format_caches
from tests.crash.virtual import in_virtual_time
from tests.crash.world import BLOCK, KIB, KILL, POWER_CUT, TAKEOVER, Shape, World

ONE = Shape(caches=1, backings=2, spares=1, island_blocks=6)
SEVERAL = Shape(caches=2, backings=2, spares=1, island_blocks=6, bucket_bytes=32 * KIB, data_buckets=24)
LARGE = Shape(caches=3, backings=2, spares=1, island_blocks=96, bucket_bytes=64 * KIB, data_buckets=64)
MIRROR = Shape(caches=2, spares=1, island_blocks=6, mirrored=True)

MISHAPS = 6  # in a trial, as each draws its own details


class SlowTrims(Latency):
    def finish_time(self, io, now, size_bytes):
        return super().finish_time(io, now + 4 * (io.op == Op.ZERO), size_bytes)


class Trial:
    """With `busy`, clients are at work during a live change."""

    def __init__(self, seed, shape, ending=POWER_CUT, busy=False):
        self.seed, self.chance, self.ending, self.busy = seed, random.Random(seed), ending, busy
        self.world = World.new(shape, self.chance)
        self.cuts = []

    def run(self, function):
        in_virtual_time(self.seed, function, self)

    async def live(self, script, world=None):
        return await Life(world or self.world, self.chance).run(script)

    @contextmanager
    def cutting(self, life, serving=True):
        """Keeps the world as a cut would leave it: now, after each write, and at the end."""
        ending = KILL if self.ending == TAKEOVER and not serving else self.ending
        life.on_write = lambda: self.cuts.append(life.left_by(ending))
        life.on_write()
        yield
        life.on_write()
        life.on_write = None

    async def cut_start(self, life):
        with ExitStack() as stack:
            stack.enter_context(self.cutting(life, serving=False))
            async with life.serving():
                stack.close()
                life.cut()

    async def check(self, script=checks.check_and_drain):
        assert len(self.cuts) > 2 or self.ending == TAKEOVER, "the operation wrote nothing"
        for world in self.cuts:
            await self.live(script, world)

    async def suffer(self, mishap):
        for world in self.cuts:
            await mishap(world.left_by(KILL, 0), self.chance)


async def fill(life):
    """Leaves clean blocks, dirty ones, and writes that are not flushed."""
    for image in life.pool.images.values():
        await image.set("writeback_running", 0)
        spans = life.world.spans(image.name, image.size_bytes)
        await workload.read(life, image, *spans[0])
        await workload.write(life, image, *spans[1])
        await workload.write(life, image, spans[2][0] + 700, 2 * BLOCK)
        await workload.flush(life, image)
        await workload.write(life, image, BLOCK, BLOCK)
        assert image.dirty_bytes


async def _detach_all(life):
    """Leaves writes that only the backing devices have, unflushed."""
    for _ in life.pool.images:
        await changes.detach(life)
    for image in life.pool.images.values():
        await workload.write(life, image, 0, 3 * BLOCK)


async def _write_into_what_was_read_ahead(life):
    """Each write is read back once only the backing device has it."""
    image = life.pool.images["d0"]
    for mode, (start, _) in zip(
        ("writeback", "writearound"), life.world.spans("d0", image.size_bytes), strict=False
    ):
        await changes.switch_mode(life, image, mode)
        await image.cached.drop_clean(0, image.size_bytes)
        await workload.scan(life, image, start, 2 * BLOCK)
        await workload.write(life, image, start + 3 * BLOCK, BLOCK)
        await workload.drain(life, image)
        await image.cached.drop_clean(0, image.size_bytes)
        await workload.read(life, image, start + 3 * BLOCK, BLOCK)


async def _remove_all_caches(life):
    while life.pool.caches:
        await changes.remove_cache(life)


async def _leave_failed_cache(life, names=("d0", "d1")):
    life.world.troubled = True
    for name in life.world.members:
        life.world.disks[name].fail(Op.WRITE)
    for image in map(life.pool.images.get, names):
        await workload.write(life, image, 0, 3 * BLOCK)
        await workload.flush(life, image)


async def _prepare(life, steps):
    await checks.after_start(life)
    for step in steps:
        await step(life)


def live_change(change, *steps):
    async def function(trial):
        async def script(life):
            async with life.serving():
                await _prepare(life, steps)
                with trial.cutting(life):
                    async with trio.open_nursery() as clients:
                        if trial.busy:
                            clients.start_soon(workload.client, life, 20)
                        await change(life)
                life.cut()

        await format_caches(trial.world)
        await trial.live(script)
        await trial.check()

    return function


def stop(*steps):
    async def function(trial):
        async def script(life):
            with ExitStack() as stack:
                async with life.serving():
                    await _prepare(life, steps)
                    stack.enter_context(trial.cutting(life, serving=False))
                    flushes = {each: each.begin_flush() for each in life.world.references.values()}
                for reference, began in flushes.items():
                    reference.end_flush(began)

        await format_caches(trial.world)
        await trial.live(script)
        await trial.check()

    return function


def start(*steps, crash):
    """After a life of these steps, which ends in a clean stop or in a crash in the midst of an fsync."""

    async def function(trial):
        async def script(life):
            async with life.serving():
                await _prepare(life, steps)
                if crash:
                    life.ending, life.replaceable, life.steps_left = trial.ending, True, 2
                    await workload.flush(life, life.pool.images["d1"])
                    life.cut()

        await format_caches(trial.world)
        await trial.live(trial.cut_start, await trial.live(script) if steps else None)
        await trial.check()

    return function


async def first_dirty_data(trial):
    async def script(life):
        async with life.serving():
            await checks.after_start(life)
            with trial.cutting(life, serving=False):
                await fill(life)
            life.cut()

    await format_caches(trial.world)
    await trial.live(script)
    await trial.check(checks.a_lost_cache_is_noticed)


def one_fails_and_the_other_is_lost(mode):
    """The device that failed is back for the next start, and knows nothing of what came after."""

    async def function(trial):
        async def script(life):
            async with life.serving() as pool:
                await checks.after_start(life)
                image = pool.images["d0"]
                with life.changing(("mode", "d0"), mode):
                    await image.set("cache_mode", mode)
                elsewhere, span = life.world.spans("d0", image.size_bytes)[:2]
                # Past the first buckets, which a survivor empties for its second copy of the log.
                for _ in range(life.chance.randint(1, 80)):
                    await workload.write(life, image, *elsewhere)
                await image.drain()
                await workload.read(life, image, *span)
                await trio.sleep(1)  # for the fill
                await pool.caches.save()
                life.world.troubled, life.host.claim_seconds = True, 2
                with trial.cutting(life, serving=False):
                    pool.store.fail(life.chance.choice(pool.caches), "it was pulled out")
                    await workload.write(life, image, *span)
                    await workload.flush(life, image)
                life.cut()

        await format_caches(trial.world)
        await trial.live(script)
        await trial.check(checks.a_lost_cache_is_noticed)

    return function


async def _await_the_return(life):
    """Clients use the cache from the moment it is back."""
    for name in life.world.members:
        life.world.disks[name].heal()
    pool = life.pool
    while any(cache.state != "active" for cache in pool.caches) or not all(
        image.store for image in pool.images.values()
    ):
        await trio.sleep(1 / 64)
    await _rewrite(life)


async def _overwrite_what_was_clean(life):
    await _overwrite(life, 0)
    for image in life.pool.images.values():
        await workload.flush(life, image)


async def one_returns_and_the_other_is_lost(trial):
    async def script(life):
        async with life.serving() as pool:
            await _prepare(life, [fill, _drain_all])
            life.world.troubled = True
            cache = life.chance.choice([copy.cache for copy in pool.store.log.copies])
            life.world.disks[cache.location].fail(Op.READ, Op.WRITE, Op.FLUSH)
            pool.store.fail(cache, "it was pulled out")
            await _overwrite_what_was_clean(life)
            await _rewrite(life)
            assert cache.failure
            with trial.cutting(life, serving=False):
                await _await_the_return(life)
            life.cut()

    await format_caches(trial.world)
    await trial.live(script)
    await trial.suffer(lambda world, _: trial.live(checks.a_lost_cache_is_noticed, world))
    await trial.check()


async def _trim(life):
    for cache in life.pool.caches:
        await TunedCache(life.pool.caches, cache).set("discard", 1)


async def _empty_buckets(life):
    """Nothing is flushed, so a cut needs the old dirty data."""
    await _overwrite(life, 1)
    await trio.sleep(2)
    assert any(life.world.disks[name].zeroes for name in life.world.members)


async def _reuse_buckets(life):
    """A trim takes longer than the writes that need its buckets."""
    for name in life.world.members:
        life.world.disks[name].timing = SlowTrims(1 / 64)
    while life.pool.store.index.buckets_opened < 2 * life.pool.store.index.data_buckets:
        await _rewrite_the_dirty_data(life)
    await trio.sleep(5)
    await _read_all(life)


async def _overwrite(life, island):
    for image in life.pool.images.values():
        await workload.write(life, image, *life.world.spans(image.name, image.size_bytes)[island])


async def _congest(life):
    """No cache device meets these thresholds."""
    for name in ("congested_read_threshold_us", "congested_write_threshold_us"):
        await life.pool.set(name, 1)
    for name in life.world.members:
        life.world.disks[name].timing = Latency(1 / 64)
    while not life.pool.store.index.congestion.slow_reads:
        await _read_all(life)


async def _read_all(life):
    for image in life.pool.images.values():
        for span in life.world.spans(image.name, image.size_bytes):
            await workload.read(life, image, *span)


async def _bypass(life):
    await _overwrite_what_was_clean(life)
    await _read_all(life)
    assert any(image.volume.counts()["bypass_write_bytes"] for image in life.pool.images.values())


async def discard_of_a_whole_image(trial):
    """It takes every sample, while the image has dirty data and before it gets more."""

    async def script(life):
        async with life.serving() as pool:
            await _prepare(life, [fill])
            with trial.cutting(life, serving=False):
                for image in pool.images.values():
                    await workload.write(life, image, 0, image.size_bytes, discard=True)
                    await workload.write(life, image, 0, BLOCK)
                    await workload.flush(life, image)
            life.cut()

    await format_caches(trial.world)
    await trial.live(script)
    await trial.suffer(mishaps.another_content)


def start_on_a_copy(*steps):
    """The operator vouches for a copy of a backing device, and then something else may take its place."""

    async def function(trial):
        await format_caches(trial.world)
        world = await trial.live(_life_of(*steps))
        moves.clone(world, trial.chance)
        world.has_moved = True
        await trial.live(trial.cut_start, world)
        await trial.suffer(mishaps.another_content)
        await trial.check()

    return function


async def start_with_traded_addresses(trial):
    """The claim at one address speaks against a failed cache, and the other disk has dirty data there."""

    async def fail_under_one(life):
        await _leave_failed_cache(life, ["d0"])
        await workload.write(life, life.pool.images["d0"], 2 * BLOCK, BLOCK)
        await workload.flush(life, life.pool.images["d0"])

    for name in trial.world.references:
        trial.world.disks[name].identity = f"path:{name}"
    await format_caches(trial.world)
    world = await trial.live(_life_of(fill, fail_under_one, _crash))
    moves.swap(world, trial.chance)
    await trial.live(trial.cut_start, world)
    await trial.check()


def _life_of(*steps):
    async def script(life):
        async with life.serving() as pool:
            await _prepare(life, steps)
            flushes = {name: life.world.references[name].begin_flush() for name in pool.images}
        checks.verdict_is_true(life, flushes)

    return script


async def _rewrite(life):
    """Dirty data on every cache device, in blocks that no sample covers."""
    for image in life.pool.images.values():
        await image.set("writeback_running", 0)
        for _ in range(life.chance.randint(1, 12)):
            await workload.write(life, image, 2 * BLOCK, 2 * BLOCK)
        await workload.flush(life, image)


async def _rewrite_the_dirty_data(life):
    for image in life.pool.images.values():
        await workload.write(life, image, *life.world.spans(image.name, image.size_bytes)[1])
        await workload.flush(life, image)


async def _write_through(life):
    for name, image in life.pool.images.items():
        with life.changing(("mode", name), "writethrough"):
            await image.set("cache_mode", "writethrough")


async def _copy_the_cache(life):
    life.world.keep_as_old(life.world.copy_caches(0))


async def _drain_all(life):
    for image in life.pool.images.values():
        await workload.drain(life, image)


async def _drop_unflushed_writes(life):
    life.world.troubled = True
    faults.allow_dropped_writes(life)
    for name in life.pool.images:
        life.world.disks[name].fail(Op.FLUSH, times=1)


async def _crash(life):
    life.cut()
    await trio.lowlevel.checkpoint()


def mishap_after(mishap, *lives, copy_between=False):
    """Each life is a list of steps, and ends in a stop unless one of those is a crash."""

    async def function(trial):
        world = trial.world
        await format_caches(world)
        for steps in lives:
            if copy_between and world.started:
                world.keep_as_old(world.copy_caches(0))
            world = await trial.live(_life_of(*steps), world)
        trial.cuts = [world] * MISHAPS
        await trial.suffer(mishap)

    return function


async def old_member_after_half_a_start(trial):
    """A batch that supersedes a draft is cut short. So is the next start, and one member misses even that."""

    async def script(life):
        async with life.serving() as pool:
            await _prepare(life, [fill])
            image = pool.images["d0"]
            await pool.store.log.settle()
            await workload.write(life, image, life.world.spans("d0", image.size_bytes)[1][0], BLOCK)
            await workload.flush(life, image)
            with trial.cutting(life, serving=False):
                await pool.set("copy_gc_enabled", 0)
            life.cut()

    await format_caches(trial.world)
    await trial.live(script)
    for torn in list(trial.cuts):
        torn.old_copies, trial.cuts = (torn.copy_caches(0),), []
        await trial.live(trial.cut_start, torn)
        await trial.suffer(mishaps.an_old_copy)


async def _use_a_mirror(trial, script):
    trial.world = World.new(MIRROR, trial.chance)
    trial.world.sheltered = True
    await format_caches(trial.world)
    await trial.live(script)


async def replacement_in_a_mirror(trial):
    """A device fails between a write and its fsync, and another takes its place."""

    async def script(life):
        async with life.serving() as pool:
            await _prepare(life, [fill])
            cache = life.chance.choice(pool.caches)
            life.world.lame = cache.location
            life.world.disks[cache.location].vanish()
            with trial.cutting(life):
                pool.store.fail(cache, "it was pulled out")
                await workload.flush(life, pool.images["d0"])
                await mirror.put_in_another(life)
            life.cut()

    await _use_a_mirror(trial, script)
    await trial.check()


async def fsync_of_a_mirror(trial):
    """Recovery may find one copy alone. Once it has accepted that, either device may be lost."""

    async def script(life):
        async with life.serving() as pool:
            await _prepare(life, [fill])
            image = pool.images["d0"]
            for _ in range(3):
                await workload.write(life, image, life.world.spans("d0", image.size_bytes)[1][0], BLOCK)
                with trial.cutting(life, serving=False):
                    await workload.flush(life, image)
            life.cut()

    async def look(life):
        async with life.serving():
            await checks.after_start(life)
            life.cut()

    await _use_a_mirror(trial, script)
    for cut in trial.cuts:
        recovered = await trial.live(look, cut)
        for name in recovered.members:
            world = recovered.twin()
            world.lame = name
            world.disks[name].vanish()
            await trial.live(look, world)


TRIALS = {
    "first start": start(crash=False),
    "start": start(fill, crash=False),
    "recovery": start(fill, crash=True),
    "recovery of a failed cache": start(fill, _leave_failed_cache, crash=True),
    "stop": stop(fill),
    "stop while detached": stop(_detach_all),
    "first dirty data, and a cache device lost": first_dirty_data,
    **{
        f"a cache device fails in {mode}, and the other is lost": one_fails_and_the_other_is_lost(mode)
        for mode in ("writeback", "writethrough")
    },
    "return of a failed cache": live_change(
        _await_the_return, fill, _leave_failed_cache, _overwrite_what_was_clean, _rewrite_the_dirty_data
    ),
    "a cache device returns, and the other is lost": one_returns_and_the_other_is_lost,
    "trimming": live_change(_empty_buckets, fill, _trim),
    "stop after slow trims": stop(fill, _trim, _reuse_buckets),
    "bypass of a slow cache": live_change(_bypass, fill, _write_through, _congest),
    "discard of a whole image": discard_of_a_whole_image,
    "start on a copy": start_on_a_copy(fill),
    "start on a copy, after a failed cache": start_on_a_copy(
        fill, _leave_failed_cache, _rewrite_the_dirty_data
    ),
    "start with traded addresses": start_with_traded_addresses,
    "old copy after a start": mishap_after(
        mishaps.an_old_copy, [_rewrite], [_rewrite, _crash], copy_between=True
    ),
    "old copy after writing through": mishap_after(
        mishaps.an_old_copy, [_rewrite], [_write_through, _rewrite, _crash], copy_between=True
    ),
    "old copy after a stop": mishap_after(mishaps.an_old_copy, [_rewrite, _copy_the_cache, _rewrite]),
    "old copy after a drain": mishap_after(
        mishaps.an_old_copy, [_rewrite, _copy_the_cache, _rewrite, _drain_all, _crash]
    ),
    "old member after half a start": old_member_after_half_a_start,
    "consent for one image": mishap_after(mishaps.consent_for_one_image, [fill]),
    "recover from a read-only cache": mishap_after(mishaps.a_read_only_cache, [fill]),
    "stop with a failing flush": mishap_after(mishaps.another_content, [_detach_all, _drop_unflushed_writes]),
    "fsync of a mirror": fsync_of_a_mirror,
    "replacement in a mirror": replacement_in_a_mirror,
    "drain": live_change(changes.drain, fill),
    "writes into what was read ahead": live_change(_write_into_what_was_read_ahead),
    "checkpoint": live_change(changes.checkpoint, fill),
    "detach": live_change(changes.detach, fill),
    "attach": live_change(changes.attach, fill, _detach_all),
    "grow": live_change(changes.grow, fill),
    "register": live_change(changes.register, fill),
    "unregister": live_change(changes.unregister, fill),
    "unregister while detached": live_change(changes.unregister, _detach_all),
    "add a cache device": live_change(changes.add_cache, fill),
    "add the first cache device": live_change(changes.add_cache, _remove_all_caches),
    "remove a cache device": live_change(changes.remove_cache, fill),
}
