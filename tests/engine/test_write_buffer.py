"""A small write is answered while it is on its way to the cache device."""

import errno

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.store.geometry import BLOCK_BYTES
from tests.rig import KIB, MIB, Rig, noise, refused

OLD, NEW = noise(16 * KIB, 1), noise(BLOCK_BYTES, 2)
SECONDS = 0.001


class Steady:
    def finish_time(self, io, now, size_bytes):
        return now + SECONDS


async def seconds_for(awaitable):
    began = trio.current_time()
    await awaitable
    return trio.current_time() - began


async def settled(image):
    await image.write(MIB, OLD)
    await image.flush()
    await trio.sleep(2.5)
    return image.store.caches[0]


def fail_data_writes(rig, image, **options):
    start = max(copy.offset + copy.pages * BLOCK_BYTES for copy in image.store.log.copies)
    rig.caches[0].fail(Op.WRITE, start=start, **options)


async def test_data_and_log_go_side_by_side(autojump_clock):
    rig = Rig(cache_timing=Steady())
    async with rig.image("writeback", writeback_running=0) as image:
        await settled(image)
        assert await seconds_for(image.write(0, NEW)) == 0
        assert await seconds_for(image.flush()) == pytest.approx(2 * SECONDS)


async def test_a_write_that_does_not_fit_waits_for_the_device(autojump_clock):
    rig = Rig(bucket=512 * KIB, caches=(32 * MIB,), cache_timing=Steady())
    async with rig.image("writeback", writeback_running=0) as image:
        await settled(image)
        assert await seconds_for(image.write(0, noise(68 * KIB))) > 0
        waited = [await seconds_for(image.write(at * BLOCK_BYTES, NEW)) > 0 for at in range(17)]
        assert waited == [False] * 16 + [True]


async def test_reads_see_a_write_that_has_not_arrived(autojump_clock):
    class SlowWrites:
        def finish_time(self, io, now, size_bytes):
            return now + SECONDS * (10 if io.op == Op.WRITE else 1)

    rig = Rig(cache_timing=SlowWrites())
    async with rig.image("writeback", writeback_running=0) as image:
        cache = await settled(image)
        await image.write(MIB + len(OLD), NEW)
        assert await image.read(MIB + len(OLD), len(NEW)) == NEW
        assert await image.read(MIB, len(OLD + NEW)) == OLD + NEW
        assert cache.device.held_writes and not cache.bad_reads


async def test_a_successor_makes_the_writes_that_never_arrived(autojump_clock):
    rig = Rig(cache_timing=Steady())
    async with rig.until_crash("writeback", power_cut=False, writeback_running=0) as image:
        await settled(image)
        fail_data_writes(rig, image)
        await image.write(0, NEW)
    rig.caches[0].heal()
    rig.caches[0].fail(Op.READ)
    await refused(rig, None, "cannot read c0")
    rig.caches[0].heal()
    async with rig.until_crash() as image:
        assert await image.read(0, len(NEW)) == NEW
        await image.flush()
    async with rig.image() as image:
        assert await image.read(0, len(NEW)) == NEW


async def test_after_a_passing_fault_writes_wait_for_that_device(autojump_clock):
    rig = Rig(cache_timing=Steady())
    async with rig.until_crash("writeback", writeback_running=0) as image:
        cache = await settled(image)
        fail_data_writes(rig, image, times=2)
        await image.write(0, NEW)
        await image.flush()
        assert cache.working and cache.device.failed_writes == 2
        assert await seconds_for(image.write(2 * MIB, NEW)) > 0
    async with rig.image() as image:
        assert await image.read(0, len(NEW)) == NEW


@pytest.mark.parametrize("code", [errno.EIO, errno.ENOSPC])
async def test_a_write_that_keeps_failing_is_home_when_its_fsync_returns(code, autojump_clock):
    rig = Rig(cache_timing=Steady())
    async with rig.image("writeback", writeback_running=0) as image:
        cache = await settled(image)
        fail_data_writes(rig, image, error=code)
        await image.write(0, NEW)
        await image.flush()
        assert cache.failure
        assert (rig.disk.peek(0, len(NEW), durable=True), rig.disk.peek(MIB, len(OLD), durable=True)) == (
            NEW,
            OLD,
        )
        await trio.sleep(60)
        assert image.store and not image.store.caches[0].device.held_writes
