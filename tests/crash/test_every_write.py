"""A power cut after every single device write of an operation. The next start needs no repair, finds the old
state or the new one, and has all the data.
"""

import random
from contextlib import ExitStack, contextmanager

import pytest
import trio

from fusecache.engine.start import Plan
from fusecache.errors import FusecacheError
from tests.crash import changes, checks, workload
from tests.crash.life import Life
from tests.crash.simulator import check_and_drain, format_caches
from tests.crash.virtual import in_virtual_time
from tests.crash.world import BLOCK, KIB, KILL, POWER_CUT, TAKEOVER, Shape, World

ONE = Shape(caches=1, backings=2, spares=1, island_blocks=6)
SEVERAL = Shape(caches=3, backings=2, spares=1, island_blocks=6, bucket_bytes=32 * KIB, data_buckets=24)
LARGE = Shape(caches=2, backings=2, spares=1, island_blocks=96, bucket_bytes=64 * KIB, data_buckets=64)

# (seed, shape, ending, whether clients are at work meanwhile)
CASES = [
    pytest.param((1, ONE, POWER_CUT, False), id="one cache"),
    pytest.param((2, SEVERAL, POWER_CUT, False), id="three caches"),
    *(
        pytest.param((seed, shape, ending, True), id=f"{shape.caches} busy, {ending}", marks=pytest.mark.long)
        for seed, ending in enumerate((POWER_CUT, KILL, TAKEOVER))
        for shape in (ONE, SEVERAL, LARGE)
    ),
]


class Trial:
    def __init__(self, seed, shape, ending, busy):
        self.chance, self.ending, self.busy = random.Random(seed), ending, busy
        self.world = World.new(shape, self.chance)
        self.cuts = []

    async def live(self, script, world=None):
        return await Life(world or self.world, self.chance).run(script)

    @contextmanager
    def cutting(self, life, serving=True):
        """Keeps the world as a cut after each write would leave it. A takeover needs a serving server."""
        ending = KILL if self.ending == TAKEOVER and not serving else self.ending
        life.on_write = lambda: self.cuts.append(life.left_by(ending))
        yield
        life.on_write()
        life.on_write = None

    async def fill(self, life):
        """Leaves clean blocks, dirty ones, and writes that are not flushed."""
        await checks.after_start(life)
        for image in life.pool.images.values():
            await image.set("writeback_running", 0)
            spans = life.world.spans(image.name, image.size_bytes)
            await workload.read(life, image, *spans[0])
            await workload.write(life, image, *spans[1])
            await workload.write(life, image, spans[2][0] + 700, 2 * BLOCK)
            await workload.flush(life, image)
            await workload.write(life, image, BLOCK, BLOCK)
            assert image.dirty_bytes or not life.pool.caches

    async def cut_start(self, life):
        with ExitStack() as stack:
            stack.enter_context(self.cutting(life, serving=False))
            async with life.serving():
                stack.close()
                life.cut()

    async def check(self, script=check_and_drain):
        assert len(self.cuts) > 1, "the operation wrote nothing"
        for world in self.cuts:
            await self.live(script, world)


def run(case, test):
    in_virtual_time(case[0], test, Trial(*case))


async def remove_last_cache(life):
    while life.pool.caches:
        await changes.remove_cache(life)


PREPARATIONS = {changes.attach: changes.detach}
LIVE_CHANGES = [*dict.fromkeys(changes.LIVE), changes.drain, changes.checkpoint]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("preparation", "change"),
    [*((PREPARATIONS.get(each), each) for each in LIVE_CHANGES), (remove_last_cache, changes.add_cache)],
    ids=lambda step: step.__name__ if step else "",
)
def test_a_live_change_survives_a_cut_after_each_write(case, preparation, change):
    async def test(trial):
        async def script(life):
            async with life.serving():
                await trial.fill(life)
                if preparation:
                    await preparation(life)
                with trial.cutting(life):
                    async with trio.open_nursery() as clients:
                        if trial.busy:
                            clients.start_soon(workload.client, life, 20)
                        await change(life)
                life.cut()

        await format_caches(trial.world)
        await trial.live(script)
        await trial.check()

    run(case, test)


@pytest.mark.parametrize("case", CASES)
def test_the_first_start_survives_a_cut_after_each_write(case):
    async def test(trial):
        await format_caches(trial.world)
        await trial.live(trial.cut_start)
        await trial.check()

    run(case, test)


@pytest.mark.parametrize("case", CASES)
def test_a_stop_and_the_next_start_survive_a_cut_after_each_write(case):
    async def test(trial):
        async def stop(life):
            with ExitStack() as stack:
                async with life.serving():
                    await trial.fill(life)
                    stack.enter_context(trial.cutting(life, serving=False))

        await format_caches(trial.world)
        await trial.live(trial.cut_start, await trial.live(stop))
        await trial.check()

    run(case, test)


@pytest.mark.parametrize("case", CASES)
def test_a_recovery_survives_a_cut_after_each_write(case):
    async def test(trial):
        async def crash(life):
            async with life.serving():
                await trial.fill(life)
                life.ending, life.replaceable, life.steps_left = trial.ending, True, 2
                await workload.flush(life, life.pool.images["d1"])

        await format_caches(trial.world)
        await trial.live(trial.cut_start, await trial.live(crash))
        await trial.check()

    run(case, test)


@pytest.mark.parametrize("case", CASES[:2])
@pytest.mark.parametrize("used", [False, True], ids=["blank", "over dirty data"])
def test_a_format_survives_a_cut_after_each_write(case, used):
    outcomes = set()

    async def old_or_new(life):
        world = life.world
        plan = Plan(list(world.members), [("d0", "d0"), ("d1", "d1")], discard_dirty=True)
        try:
            async with life.serving(plan) as pool:
                assert [cache.location for cache in pool.caches] == list(world.members)
                outcomes.add("new" if pool.token == 2 else "old")
                if pool.token == 2:
                    assert pool.figures().used_bytes == 0
                else:
                    await checks.after_start(life)
        except FusecacheError as error:
            assert not used and "is not a cache device" in str(error)
            outcomes.add("old")

    async def test(trial):
        async def use(life):
            async with life.serving():
                await trial.fill(life)

        async def format_anew(life):
            with trial.cutting(life, serving=False):
                life.on_write()
                await format_caches(life.world, token=2)

        if used:
            await format_caches(trial.world)
            trial.world = await trial.live(use)
        for _ in range(4):
            await trial.live(format_anew, trial.world.left_by(KILL, 0))
        await trial.check(old_or_new)

    run(case, test)
    assert outcomes == {"old", "new"}
