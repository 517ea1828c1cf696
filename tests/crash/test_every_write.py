"""A cut after every single device write of an operation. The next start needs no repair, finds the old state
or the new one, and has all the data.
"""

import pytest

from fusecache.engine.plan import Plan
from fusecache.errors import FusecacheError
from tests.crash import checks
from tests.crash.simulator import format_caches
from tests.crash.trials import LARGE, ONE, SEVERAL, TRIALS, Trial, fill
from tests.crash.world import KILL, POWER_CUT, TAKEOVER

SHAPES = {"one cache": ONE, "two caches": SEVERAL}
LENGTHY = {
    "fsync of a mirror",
    "replacement in a mirror",
    "a cache device returns, and the other is lost",
    "stop after slow trims",
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "operation", [pytest.param(each, marks=[pytest.mark.long] * (each in LENGTHY)) for each in TRIALS]
)
def test_a_power_cut_after_each_write_does_no_harm(operation, shape):
    Trial(1, SHAPES[shape]).run(TRIALS[operation])


@pytest.mark.parametrize("operation", ["add the first cache device", "remove a cache device"])
def test_a_takeover_keeps_the_images_while_the_only_cache_comes_or_goes(operation):
    Trial(1, ONE, TAKEOVER).run(TRIALS[operation])


@pytest.mark.long
@pytest.mark.parametrize("ending", [POWER_CUT, KILL, TAKEOVER])
@pytest.mark.parametrize("shape", [ONE, LARGE], ids=["one cache", "three large caches"])
@pytest.mark.parametrize("operation", TRIALS)
def test_nor_does_any_kind_of_crash_with_clients_at_work(operation, shape, ending):
    Trial(2, shape, ending, busy=True).run(TRIALS[operation])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("used", [False, True], ids=["blank", "over dirty data"])
def test_a_format_survives_a_cut_after_each_write(shape, used):
    outcomes = set()

    async def old_or_new(life):
        world = life.world
        plan = Plan(list(world.members), [("d0", "d0"), ("d1", "d1")], discard_dirty=True)
        try:
            async with life.serving(plan) as pool:
                assert [cache.location for cache in pool.caches] == list(world.members)
                outcomes.add("new" if pool.caches.token == 2 else "old")
                if pool.caches.token == 2:
                    assert pool.figures().used_bytes == 0
                else:
                    await checks.after_start(life)
        except FusecacheError as error:
            assert not used and "is not a cache device" in str(error)
            outcomes.add("old")

    async def test(trial):
        async def use(life):
            async with life.serving():
                await checks.after_start(life)
                await fill(life)

        async def format_anew(life):
            with trial.cutting(life, serving=False):
                await format_caches(life.world, token=2)

        if used:
            await format_caches(trial.world)
            trial.world = await trial.live(use)
        for _ in range(4):
            await trial.live(format_anew, trial.world.left_by(KILL, 0))
        await trial.check(old_or_new)

    Trial(1, SHAPES[shape]).run(test)
    assert outcomes == {"old", "new"}
