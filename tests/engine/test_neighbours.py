"""No image waits for another, in virtual time and in steps."""

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.engine.backing.cached import Cached
from fusecache.engine.plan import Plan
from tests.rig import KIB, MIB, Rig, fails


@pytest.mark.parametrize("hung", ["at once", "at its first flush"])
async def test_a_hung_device_delays_a_start_by_under_two_seconds(autojump_clock, hung):
    rig = Rig()
    other, plan = rig.add("other", MIB), Plan(["c0"], [("data", "disk"), ("other", "other")])
    async with rig.pool(plan=plan):
        pass
    if hung == "at once":
        other.hang()
    else:
        rig.caches[0].on_change = lambda io: other.hang()
    began = trio.current_time()
    async with rig.image(plan=plan) as image:
        await image.read(0, KIB)
        assert trio.current_time() - began < 2


async def test_thousands_of_failed_writes_are_cleared_up_in_short_steps(autojump_clock, monkeypatch):
    rig, steps = Rig(size=64 * MIB), [0]
    drop_clean = Cached.drop_clean

    def counting(*arguments):
        steps[-1] += 1
        return drop_clean(*arguments)

    async def count_steps():
        while True:
            steps.append(0)
            await trio.lowlevel.checkpoint()

    async with rig.image("writethrough") as image, trio.open_nursery() as nursery:
        await image.write(0, bytes(24 * MIB))
        rig.disk.fail(Op.WRITE)
        for number in range(6000):
            await fails(image.write(number % 3000 * 8 * KIB, bytes(4 * KIB)))
        assert len(image.backing.stale) == 3000
        monkeypatch.setattr(Cached, "drop_clean", counting)
        nursery.start_soon(count_steps)
        await image.intents.clear()
        nursery.cancel_scope.cancel()
    assert sum(steps) == 3000 and max(steps) <= 64
