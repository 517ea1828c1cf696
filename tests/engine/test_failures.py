"""Damaged blocks, and backing devices that fail, hang, vanish or change."""

import errno
import os

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.devices.timing import Latency
from fusecache.engine.image.attachment import grow
from fusecache.engine.manage.offline import check_pool
from fusecache.engine.plan import Plan
from fusecache.errors import FusecacheError
from tests.rig import KIB, MIB, Rig, fails, leave_dirty, noise, refused

DATA = noise(64 * KIB)


def rot_block(cache, content):
    cache.rot(cache.peek().index(content[:64]))


async def test_a_bad_clean_block_is_fetched_again(autojump_clock):
    rig = Rig()
    rig.disk.poke(0, DATA)
    async with rig.image() as image:
        await image.read(0, len(DATA))
        rot_block(rig.caches[0], DATA[8192:])
        assert await image.read(0, len(DATA)) == DATA
        assert rig.running.caches[0].device.errors == 1


async def test_a_bad_dirty_block_fails_alone_until_it_is_overwritten(autojump_clock):
    rig = Rig()
    await leave_dirty(rig, DATA)
    rot_block(rig.caches[0], DATA[8192:])
    checked = await check_pool(rig.host, ["c0"])
    assert list(checked.damaged_dirty["data"]) == [(MIB + 8192, 4096)]
    async with rig.image() as image:
        await fails(image.read(MIB + 8192, 1))
        await fails(image.write(MIB + 8192, b"x" * 512))
        assert await image.read(MIB + 12288, 4096) == DATA[12288:16384]
        assert list(image.damage.damaged()) == [(MIB + 8192, 4096)]
        with pytest.raises(FusecacheError, match="damaged"):
            await image.drain()
        assert image.dirty_bytes == 4096
        await image.write(MIB + 8192, DATA[8192:12288])
        await image.drain()
        assert image.problems() == []
    assert rig.disk.peek(MIB, len(DATA)) == DATA


async def test_an_unreadable_sector_of_the_cache_costs_one_block(autojump_clock):
    rig = Rig()
    await leave_dirty(rig, DATA)
    async with rig.image() as image:
        place = rig.caches[0].peek().index(DATA[8192:8256])
        rig.caches[0].fail(Op.READ, start=place, end=place + 512)
        await fails(image.read(MIB, len(DATA)))
        assert list(image.damage.damaged()) == [(MIB + 8192, 4096)]
        assert list(await image.drain(discard_dirty=True)) == [(MIB + 8192, 4096)]
    assert rig.disk.peek(MIB, len(DATA)) == DATA[:8192] + bytes(4096) + DATA[12288:]


@pytest.mark.parametrize("code", [errno.EIO, errno.EPERM, errno.ENOSPC, errno.EILSEQ])
async def test_only_the_range_that_always_fails_is_given_up(code, autojump_clock):
    rig = Rig()
    await leave_dirty(rig, DATA)
    rig.disk.fail(Op.WRITE, error=code, start=MIB + 4096, end=MIB + 8192)
    async with rig.image() as image:
        with pytest.raises(FusecacheError, match=os.strerror(code)):
            await image.drain()
        assert image.dirty_bytes == 4096
        assert list(await image.drain(discard_dirty=True)) == [(MIB + 4096, 4096)]
        assert image.dirty_bytes == 0
    assert rig.disk.peek(MIB, len(DATA)) == DATA[:4096] + bytes(4096) + DATA[8192:]


async def test_a_failed_flush_is_not_reported_as_a_success_later(autojump_clock):
    rig = Rig()
    async with rig.until_crash(power_cut=False) as image:
        await image.write(0, DATA)
        rig.disk.fail(Op.FLUSH, times=1)
        await fails(image.flush())
        await fails(image.flush())
        await image.write(0, DATA)
        await image.flush()
        await image.write(0, DATA)
        rig.disk.fail(Op.FLUSH, times=1)
        await fails(image.flush())
    async with rig.image() as image:
        await fails(image.flush())
        image.clear_flush_error()
        await image.flush()
        assert await image.read(0, len(DATA)) == rig.disk.peek(0, len(DATA))


async def test_a_write_that_is_lost_before_its_answer_fails(autojump_clock):
    rig = Rig(cache_timing=Latency(0.1))
    async with rig.image("writethrough") as image:

        async def lose_it_while_it_is_being_cached():
            while rig.disk.peek(MIB, 4096) != DATA[:4096]:
                await trio.sleep(0.01)
            await trio.sleep(0.01)
            rig.disk.vanish()
            rig.disk.come_back()
            image.backing.notice_losses()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(lose_it_while_it_is_being_cached)
            await fails(image.write(MIB, DATA))
        await fails(image.flush())
        assert await image.read(MIB, len(DATA)) == rig.disk.peek(MIB, len(DATA))


async def test_a_flush_covers_the_write_that_makes_up_for_a_loss_meanwhile(autojump_clock):
    rig = Rig(caches=(), disk_timing=Latency(0.1))
    async with rig.image() as image:
        await image.write(0, DATA)
        rig.disk.fail(Op.FLUSH, times=1)
        await fails(image.flush())
        await image.write(MIB, DATA)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(image.write, 0, noise(len(DATA), 1))
            await trio.sleep(0.05)
            await image.flush()
            assert rig.disk.peek(0, len(DATA), durable=True) == noise(len(DATA), 1)


@pytest.mark.parametrize("fault, cure", [("vanish", "come_back"), ("hang", "release")])
async def test_hits_go_on_while_the_backing_device_is_away(fault, cure, autojump_clock):
    rig = Rig()
    async with rig.image("writeback") as image:
        await image.write(0, DATA)
        getattr(rig.disk, fault)()
        with trio.fail_after(30):
            await fails(image.read(8 * MIB, 4096))
        await trio.sleep(120)
        assert await image.read(0, len(DATA)) == DATA
        assert image.problems()
        getattr(rig.disk, cure)()
        await trio.sleep(120)
        assert (image.dirty_bytes, image.problems()) == (0, [])
    assert rig.disk.peek(0, len(DATA), durable=True) == DATA


async def test_a_device_missing_at_the_start_is_taken_when_it_appears(autojump_clock):
    rig = Rig()
    await leave_dirty(rig, DATA)
    del rig.host.devices["disk"]
    async with rig.image() as image:
        assert await image.read(MIB, len(DATA)) == DATA
        await fails(image.read(0, 4096))
        rig.host.devices["disk"] = rig.disk
        await trio.sleep(10)
        await image.drain()
    assert rig.disk.peek(MIB, len(DATA)) == DATA


async def test_a_clean_cache_is_dropped_when_its_device_has_changed(autojump_clock):
    rig = Rig()
    async with rig.image() as image:
        await image.read(3 * MIB, len(DATA))
    rig.disk.poke(3 * MIB, DATA)
    async with rig.image() as image:
        assert await image.read(3 * MIB, len(DATA)) == DATA


async def test_a_dirty_cache_refuses_a_changed_device_until_it_is_vouched_for(autojump_clock):
    rig = Rig()
    await leave_dirty(rig, DATA)
    rig.disk.poke(3 * MIB, DATA)
    await refused(rig, Plan(["c0"]), "modified", "--trust-backing data", "--discard-dirty-data")
    async with rig.image(plan=Plan(["c0"], trust=["data"])) as image:
        assert await image.read(MIB, len(DATA)) == DATA


async def test_after_a_crash_a_blank_twin_is_told_apart_by_what_was_written(autojump_clock):
    rig = Rig()
    async with rig.until_crash("writeback", writeback_running=0) as image:
        await image.write(777 * 4096, DATA)
        await image.drain()
        await trio.sleep(10)
        await image.write(0, DATA)
        await image.flush()
    rig.add("disk", 16 * MIB)
    await refused(rig, Plan(["c0"]), "content differs")


@pytest.mark.parametrize("running", [True, False])
async def test_growth_keeps_everything_and_shrinking_is_refused(running, autojump_clock):
    rig = Rig(size=2 * MIB + 100)
    async with rig.image("writeback", writeback_running=0) as image:
        await image.write(2 * MIB - 100, DATA[:200])
        if running:
            rig.disk.resize(4 * MIB)
            rig.disk.poke(2 * MIB + 100, b"new")
            await trio.sleep(3)
            assert image.size_bytes == 4 * MIB
    if not running:
        rig.disk.resize(4 * MIB)
        rig.disk.poke(2 * MIB + 100, b"new")
    async with rig.image() as image:
        assert (image.size_bytes, await image.read(2 * MIB - 100, 203)) == (4 * MIB, DATA[:200] + b"new")
        await image.write(3 * MIB, DATA)
    rig.disk.resize(3 * MIB)
    await refused(rig, Plan(["c0"]), str(4 * MIB), str(3 * MIB), "beyond its end")


async def test_a_cache_that_was_drained_under_a_steady_reader_can_be_done_without(autojump_clock):
    rig = Rig()
    async with rig.until_crash("writeback", writeback_percent=0) as image:
        await image.write(0, DATA)
        for _ in range(40):
            await image.read(0, 4096)
            await trio.sleep(0.5)
    async with rig.image(plan=Plan([], [("data", "disk")])) as image:
        assert await image.read(0, len(DATA)) == DATA


async def test_our_own_write_that_lands_after_a_stop_is_no_sign_of_change(autojump_clock):
    rig = Rig()
    async with rig.image("writeback", writeback_running=0) as image:
        await image.write(MIB + 4096, DATA)
        rig.disk.hang()
        with pytest.raises(FusecacheError, match="timed out"):
            await image.drain()
    rig.disk.release()
    async with rig.image() as image:
        assert await image.read(MIB + 4096, len(DATA)) == DATA


async def test_growing_right_after_a_takeover_waits_for_the_device(autojump_clock):
    rig = Rig(disk_timing=Latency(0.1))
    async with rig.until_crash(power_cut=False):
        pass
    async with rig.image() as image:
        rig.disk.resize(32 * MIB)
        await grow(image)
        assert image.size_bytes == 32 * MIB
