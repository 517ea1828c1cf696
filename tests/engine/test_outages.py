"""A request waits for a local device that is gone, for as long as `io_timeout` says."""

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.engine.manage.register_backing import add_backing
from tests.rig import MIB, Rig, fails, leave_dirty, noise

DATA = noise(8192)


async def seconds_for(awaitable):
    began = trio.current_time()
    await awaitable
    return trio.current_time() - began


async def read_and_write(rig, image, offset):
    async def read():
        assert await image.read(offset, len(DATA)) == DATA

    rig.disk.medium.overwrite(offset, len(DATA), DATA)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(read)
        nursery.start_soon(image.write, offset + MIB, DATA)


@pytest.mark.parametrize("absent_at_start", [False, True])
async def test_requests_early_and_late_in_an_outage_succeed_at_its_end(autojump_clock, absent_at_start):
    rig = Rig()
    await leave_dirty(rig, DATA)
    if absent_at_start:
        del rig.host.devices["disk"]
    rig.add("other", MIB)
    async with rig.image("writethrough", io_timeout=60) as image:
        other = await add_backing(rig.running, "other", "other")
        rig.disk.vanish()
        async with trio.open_nursery() as nursery:
            for offset in (4 * MIB + 8192, 8 * MIB + 8192):
                nursery.start_soon(read_and_write, rig, image, offset)
                await trio.sleep(25)
            assert await seconds_for(other.read(0, 4096)) == await seconds_for(image.read(MIB, 4096)) == 0
            rig.host.devices["disk"] = rig.disk
            rig.disk.come_back()
        await image.flush()
        assert rig.disk.peek(5 * MIB + 8192, len(DATA), durable=True) == DATA


async def test_each_outage_costs_its_time_out_once(autojump_clock):
    rig = Rig()
    async with rig.image("writethrough", io_timeout=9) as image:
        for offset in (2 * MIB, 4 * MIB):
            rig.disk.vanish()
            await trio.sleep(100)
            assert await seconds_for(fails(image.read(offset, 4096))) == pytest.approx(9, abs=0.5)
            assert await seconds_for(fails(image.read(offset, 4096))) == 0
            assert await seconds_for(fails(image.write(offset, DATA))) == 0
            rig.disk.come_back()
            await image.read(offset, 4096)
            await trio.sleep(2)


async def test_a_bad_sector_fails_at_once(autojump_clock):
    rig = Rig()
    async with rig.image("writethrough") as image:
        rig.disk.fail(Op.READ, Op.WRITE, start=3 * MIB, end=3 * MIB + 512)
        assert await seconds_for(fails(image.read(3 * MIB, 4096))) == 0
        assert await seconds_for(fails(image.write(3 * MIB, DATA))) == 0


async def test_a_stop_does_not_wait_for_an_absent_device(autojump_clock):
    rig = Rig()
    async with trio.open_nursery() as requests, rig.image("writethrough", io_timeout=3600) as image:
        rig.disk.vanish()
        requests.start_soon(fails, image.write(MIB, DATA))
        await trio.sleep(10)
        began = trio.current_time()
    assert trio.current_time() - began < 1
