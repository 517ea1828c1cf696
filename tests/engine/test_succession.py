"""What an fsync owes to the writes that a dead server had acknowledged."""

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.engine.image.attachment import attach, detach
from tests.rig import KIB, MIB, Rig, fails, noise

DATA = noise(64 * KIB)


def is_durable(rig):
    twin = rig.disk.copy()
    twin.power_cut(survival=0)
    return twin.peek(MIB, len(DATA)) == DATA


async def write_through(rig, image):
    await image.write(MIB, DATA)


async def write_while_detached(rig, image):
    await detach(image)
    await image.write(MIB, DATA)


async def write_and_begin_to_attach(rig, image):
    await write_while_detached(rig, image)
    rig.disk.hang()
    rig.running.tasks.spawn(attach, image)
    await trio.sleep(0.5)


async def write_past_a_failed_cache(rig, image):
    rig.running.store.fail(rig.running.caches[0], "it was pulled out")
    await image.write(MIB, DATA)


async def die_after(work, rig):
    """Leaves the disk out of reach, with DATA written but not flushed."""
    async with rig.until_crash("writethrough", power_cut=False) as image:
        await work(rig, image)
    del rig.host.devices["disk"]
    assert not is_durable(rig)


@pytest.mark.parametrize("further_deaths", [0, 2])
@pytest.mark.parametrize(
    "work", [write_through, write_while_detached, write_and_begin_to_attach, write_past_a_failed_cache]
)
async def test_an_fsync_waits_for_the_device_that_has_unflushed_writes(work, further_deaths, autojump_clock):
    rig = Rig()
    await die_after(work, rig)
    for _ in range(further_deaths):
        async with rig.until_crash(power_cut=False):
            pass
    async with rig.image() as image:
        await fails(image.flush())
        rig.disk.release()
        rig.host.devices["disk"] = rig.disk
        await trio.sleep(5)
        await image.flush()
        assert is_durable(rig)


async def test_a_flush_that_fails_under_a_later_server_fails_the_fsync(autojump_clock):
    rig = Rig()
    await die_after(write_through, rig)
    async with rig.until_crash(power_cut=False):
        pass
    rig.host.devices["disk"] = rig.disk
    rig.disk.fail(Op.FLUSH, times=1)
    async with rig.image() as image:
        await trio.sleep(5)
        await fails(image.flush())


async def test_an_fsync_needs_no_device_once_its_writes_are_flushed(autojump_clock):
    rig = Rig()
    async with rig.until_crash("writethrough", power_cut=False) as image:
        await image.write(MIB, DATA)
        await image.flush()
    del rig.host.devices["disk"]
    async with rig.image() as image:
        await image.flush()
        assert image.backing.absence
