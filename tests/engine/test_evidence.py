"""What a stop reports, and what a start leaves for the next one to go by."""

from fusecache.devices.core import Op
from fusecache.engine.manage.register_backing import add_backing
from fusecache.engine.plan import Plan
from tests.rig import MIB, Rig, leave_dirty, noise, refused


async def test_a_write_that_ends_as_a_flush_begins_is_not_at_risk(autojump_clock):
    rig = Rig()
    async with rig.image("writearound") as image:
        await image.backing.device.write(MIB, noise(4096))
        await image.backing.flush()
        image.backing.expose(MIB, 4096)
    assert not rig.running.outcomes["data"].at_risk


async def test_a_disk_that_was_vouched_for_and_then_failed_is_still_told_from_another(autojump_clock):
    rig = Rig()
    await leave_dirty(rig, noise(4096))
    rig.disk.poke(0, noise(4096, 1))
    rig.disk.fail(Op.FLUSH)  # so it is not sampled anew
    async with rig.pool(plan=Plan(["c0"], trust=["data"])):
        pass
    rig.disk.heal()
    rig.disk.poke(0, noise(4096, 2))
    await refused(rig, Plan(["c0"]), "its content differs")


async def test_dirty_data_survives_at_an_address_whose_last_disk_left_a_failed_cache(autojump_clock):
    rig, data = Rig(), noise(4096)
    other = rig.add("other", 16 * MIB)
    rig.disk.identity, other.identity = "path:disk", "path:other"
    async with rig.until_crash("writeback", writeback_running=0) as image:
        await image.write(MIB, data)
        await image.flush()
        second = await add_backing(rig.running, "second", "other", {"cache_mode": "writethrough"})
        rig.caches[0].fail(Op.WRITE)
        await second.write(0, noise(4096, 1))
    rig.caches[0].heal()
    rig.host.devices |= {"disk": other, "other": rig.disk}
    rig.disk.identity, other.identity = "path:other", "path:disk"
    async with rig.image(plan=Plan(["c0"], [("data", "other"), ("second", "disk")])) as image:
        assert await image.read(MIB, 4096) == data
