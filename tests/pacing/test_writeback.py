"""The writeback task and the throttle, in the real engine on model disks."""

import errno
import random
from contextlib import contextmanager

import numpy as np
import pytest
import trio

from fusecache.devices.core import Op
from fusecache.devices.timing import Disk, Latency, Ssd
from fusecache.engine.manage.register_backing import add_backing
from fusecache.engine.ranges import Ranges
from fusecache.engine.writeback.batches import RunCursor, Runs
from fusecache.errors import FusecacheError
from tests.rig import KIB, MIB, Rig, noise

BLOCK = 4 * KIB


def slow_rig(timing=None, cache=8 * MIB, size=64 * MIB):
    return Rig([cache], size, cache_timing=Ssd(), disk_timing=timing or Disk())


async def scatter(image, count, length=BLOCK, seed=0):
    """Writes to places that do not touch, and returns what belongs where."""
    places = random.Random(seed).sample(range(0, image.size_bytes, 2 * length), count)
    written = {offset: noise(length, offset + seed) for offset in places}
    for offset, data in written.items():
        await image.write(offset, data)
    return written


@contextmanager
def within(seconds):
    """A request cannot be cancelled, so a time-out alone might never strike."""
    began = trio.current_time()
    with trio.fail_after(seconds):
        yield
    assert trio.current_time() - began <= seconds


def is_home(disk, written):
    return all(disk.peek(offset, len(data), durable=True) == data for offset, data in written.items())


async def keep_reading(image, latencies=None):
    dice = random.Random(1)
    while True:
        await trio.lowlevel.checkpoint()
        began = trio.current_time()
        await image.read(dice.randrange(image.size_bytes // 4096 // 2) * 2 * BLOCK + BLOCK, BLOCK)
        if latencies is not None:
            latencies.append(trio.current_time() - began)


async def keep_writing(image):
    dice = random.Random(2)
    while True:
        await image.write(dice.randrange(image.size_bytes // 4096 // 2) * 2 * BLOCK + BLOCK, bytes(BLOCK))
        await trio.sleep(0.002)


def test_neighbours_are_merged_up_to_a_mebibyte():
    runs = Runs.of_blocks(np.array([3, 5, 6, *range(1000, 1300)]))
    cursor = RunCursor(runs)
    assert [cursor.take(8) for _ in range(3)] == [[(3, 1), (5, 2)], [(1000, 256)], [(1256, 44)]]
    assert RunCursor(runs.touching(Ranges([(4 * BLOCK, BLOCK), (6 * BLOCK + 512, 512)]))).rest() == [(5, 2)]


@pytest.mark.parametrize("sectors", [8, 100, 400])
async def test_the_bytes_drained_match_the_rate(autojump_clock, sectors):
    rig = slow_rig(cache=32 * MIB)
    async with rig.image("writeback", writeback_rate_minimum=sectors, writeback_percent=40) as image:
        await rig.running.set("idle_max_writeback_rate", 0)
        await scatter(image, 180, 64 * KIB)
        await trio.sleep(8)
        before = rig.disk.written_bytes
        await trio.sleep(30)
        assert image.writeback.rate == sectors * 512
        assert rig.disk.written_bytes - before == pytest.approx(30 * sectors * 512, rel=0.04)


async def test_dirty_data_falls_every_second_within_a_batch(autojump_clock):
    async with slow_rig(size=4096 * MIB).image("writeback", writeback_running=0, writeback_delay=1) as image:
        await scatter(image, 1000)
        await trio.sleep(3)
        await image.set("writeback_running", 1)
        await trio.sleep(0.1)
        for _ in range(2):
            before = image.dirty_bytes
            await trio.sleep(1)
            assert 0 < image.dirty_bytes < before


async def test_an_idle_image_drains_at_full_speed_until_the_next_request(autojump_clock):
    rig = slow_rig(cache=32 * MIB, size=4096 * MIB)
    async with rig.image("writeback", writeback_percent=40, writeback_rate_update_seconds=1) as image:
        written = await scatter(image, 2000)
        await trio.sleep(29)
        assert image.dirty_bytes > 1800 * BLOCK
        await trio.sleep(3)
        await image.read(0, BLOCK)
        await trio.sleep(2)
        left = image.dirty_bytes
        assert 0 < left < 1700 * BLOCK
        await trio.sleep(10)
        assert left - image.dirty_bytes <= 12 * BLOCK
        await trio.sleep(30)
        assert image.state == "clean"
        assert is_home(rig.disk, written)


async def test_paused_writeback_writes_nothing_but_a_drain_still_runs(autojump_clock):
    rig = slow_rig()
    async with rig.image("writeback", writeback_running=0) as image:
        written = await scatter(image, 50)
        await trio.sleep(100)
        assert (rig.disk.written_bytes, image.writeback.rate) == (0, 0)
        reports = []
        await image.drain(progress=lambda *report: reports.append(report))
        assert is_home(rig.disk, written)
        assert reports[-1] == (50 * BLOCK, 50 * BLOCK)


async def test_the_oldest_buckets_go_first(autojump_clock):
    rig = slow_rig()
    async with rig.image("writeback", writeback_running=0, writeback_rate_minimum=128) as image:
        written = list((await scatter(image, 640)).items())
        await image.set("writeback_running", 1)
        await trio.sleep(3)
        assert is_home(rig.disk, dict(written[:64]))
        assert not any(is_home(rig.disk, dict([each])) for each in written[-64:])


@pytest.mark.parametrize("client", [keep_reading, keep_writing])
async def test_a_drain_ends_under_a_steady_client(autojump_clock, client):
    rig = slow_rig()
    async with rig.image("writeback", writeback_running=0) as image, trio.open_nursery() as nursery:
        written = await scatter(image, 300)
        nursery.start_soon(client, image)
        with within(15):
            await image.drain()
        assert is_home(rig.disk, written)
        nursery.cancel_scope.cancel()


async def test_a_drain_follows_a_block_that_is_rewritten_before_its_turn(autojump_clock):
    rig = slow_rig()
    async with rig.image("writeback", writeback_running=0) as image:
        last = max(await scatter(image, 300))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(image.drain)
            await trio.sleep(0.1)
            await image.write(last, b"n" * BLOCK)
        assert is_home(rig.disk, {last: b"n" * BLOCK})


async def test_a_drain_writes_all_but_a_bad_range_and_names_it(autojump_clock):
    rig = slow_rig()
    async with rig.image("writeback", writeback_running=0) as image:
        written = await scatter(image, 100)
        await image.write(MIB + BLOCK, b"x" * BLOCK)
        rig.disk.fail(Op.WRITE, start=MIB + BLOCK, end=MIB + 2 * BLOCK)
        with pytest.raises(FusecacheError, match="1028k:4k"):
            await image.drain()
        assert is_home(rig.disk, written)
        assert image.dirty_bytes == BLOCK
        assert "1028k:4k" in image.problems()[0]


@pytest.mark.parametrize("op", [Op.WRITE, Op.FLUSH])
async def test_a_drain_outlasts_a_passing_fault(autojump_clock, op):
    rig = slow_rig()
    async with rig.image("writeback", writeback_running=0) as image:
        written = await scatter(image, 20)
        rig.disk.fail(op, times=1)
        await image.drain()
        assert is_home(rig.disk, written)


async def test_a_large_bad_range_does_not_hold_up_the_rest(autojump_clock):
    rig = slow_rig()
    async with rig.image("writeback", writeback_running=0, writeback_percent=0) as image:
        written = await scatter(image, 400)
        rig.disk.fail(Op.WRITE, end=16 * MIB)
        await image.set("writeback_running", 1)
        await trio.sleep(120)
        assert is_home(rig.disk, {offset: data for offset, data in written.items() if offset >= 16 * MIB})
        rig.disk.heal()
        await trio.sleep(12)
        assert (image.state, image.problems()) == ("clean", [])


async def test_a_dead_device_is_retried_gently_and_drained_on_its_return(autojump_clock):
    rig = slow_rig()
    async with rig.image("writeback", writeback_running=0, writeback_percent=0) as image:
        written = await scatter(image, 800)
        fault = rig.disk.fail(Op.WRITE)
        await image.set("writeback_running", 1)
        await trio.sleep(100)
        assert 10 < fault.hits < 500
        rig.disk.heal()
        await trio.sleep(15)
        assert is_home(rig.disk, written)


@pytest.mark.parametrize("timing", [Disk, lambda: Latency(0.01)], ids=["one head", "parallel"])
async def test_writeback_at_most_triples_the_p99_of_misses(autojump_clock, timing):
    async def p99(running):
        rig, latencies = slow_rig(timing(), cache=32 * MIB, size=1024 * MIB), []
        async with rig.image("writeback", writeback_running=0, writeback_percent=0) as image:
            await scatter(image, 2000)
            await image.set("writeback_running", running)
            with trio.move_on_after(4):
                await keep_reading(image, latencies)
            assert (rig.disk.writes > 50) == bool(running)
        return np.percentile(latencies, 99)

    assert await p99(running=1) < 3 * await p99(running=0)


async def test_a_device_that_works_in_parallel_is_given_a_deep_queue(autojump_clock):
    async with slow_rig(Latency(0.05)).image("writeback", writeback_running=0) as image:
        await scatter(image, 640)
        with within(640 * 0.05 / 12):
            await image.drain()


async def test_paced_writeback_goes_in_parcels_though_its_device_is_sampled(autojump_clock, monkeypatch):
    async with slow_rig(Latency(0.0001), cache=32 * MIB).image("writeback", writeback_running=0) as image:
        await scatter(image, 2000)
        sizes, write_runs = [], image.cleaner.write_runs
        monkeypatch.setattr(
            image.cleaner,
            "write_runs",
            lambda runs, *rest: sizes.append(len(runs)) or write_runs(runs, *rest),
        )
        await image.set("writeback_rate_minimum", 1600)
        await image.set("writeback_running", 1)
        await trio.sleep(20)
        assert sum(sizes) == 2000 and len(sizes) < 200


async def test_a_cache_full_of_clean_data_absorbs_a_burst_at_its_own_speed(autojump_clock):
    rig = slow_rig()
    async with rig.image("writeback", sequential_cutoff=0) as image:
        for offset in range(0, 16 * MIB, MIB // 4):
            await image.read(offset, MIB // 4)
        with within(32 * 0.01 / 10):
            await scatter(image, 32, 64 * KIB)
        assert image.throttle.paused_seconds == 0


async def test_a_flood_is_slowed_short_of_the_cutoff_and_loses_nothing(autojump_clock):
    rig = slow_rig(size=256 * MIB)
    async with rig.image("writeback") as image:
        written = await scatter(image, 300, 64 * KIB)
        assert image.throttle.active
        assert 55 < rig.running.figures().in_use_percent < 70
        assert image.throttle.paused_seconds > 1
        assert image.throttle.bandwidth == pytest.approx(
            rig.disk.written_bytes / rig.disk.timing.busy_seconds, rel=0.15
        )
        await image.drain()
        assert is_home(rig.disk, written)
        assert not image.throttle.active


async def test_without_the_throttle_writes_go_through_at_the_cutoff(autojump_clock):
    rig = slow_rig()
    async with rig.image("writeback", writeback_throttle=0) as image:
        await scatter(image, 150, 64 * KIB)
        assert rig.running.figures().in_use_percent > 70
        assert image.throttle.paused_seconds == 0


async def test_paused_writeback_leaves_no_writer_waiting(autojump_clock):
    async with slow_rig().image("writeback", writeback_running=0) as image:
        with within(5):
            await scatter(image, 150, 64 * KIB)
        assert image.throttle.paused_seconds == 0


@pytest.mark.parametrize("death", ["hang", "vanish"])
async def test_a_dead_device_gives_a_flood_an_error_in_bounded_time(autojump_clock, death):
    rig = slow_rig()
    async with rig.image("writeback") as image:
        await scatter(image, 100, 64 * KIB)
        getattr(rig.disk, death)()
        with within(30), pytest.raises(OSError) as caught:
            await scatter(image, 100, 64 * KIB, seed=1)
        assert caught.value.errno == errno.EIO


async def test_a_paused_device_that_fills_the_pool_does_not_stop_another(autojump_clock):
    rig = slow_rig()
    rig.add("other", 64 * MIB, timing=Disk())
    async with rig.image("writeback", writeback_running=0) as paused:
        other = await add_backing(rig.running, "other", "other", {"cache_mode": "writeback"})
        for offset in range(0, 64 * MIB, 128 * KIB):
            if rig.running.figures().in_use_percent < 69:
                await paused.write(offset, bytes(64 * KIB))
        with within(50 * 0.2):
            await scatter(other, 50, 64 * KIB)


async def test_devices_that_share_buckets_are_not_flushed_for_every_bucket(autojump_clock):
    rig = Rig([2 * MIB], cache_timing=Ssd())
    disks = [rig.add(f"d{number}", MIB, timing=Latency(0.001)) for number in range(16)]
    settings = {"cache_mode": "writeback", "writeback_running": 0, "writeback_percent": 0}
    async with rig.pool() as pool:
        images = [await add_backing(pool, disk.location, disk.location, settings) for disk in disks]
        for offset in range(0, 24 * BLOCK, 2 * BLOCK):
            for image in images:
                await image.write(offset, b"s" * BLOCK)
        before = sum(disk.flushes for disk in disks)
        for image in images:
            await image.set("writeback_running", 1)
        await trio.sleep(1.5)
        assert all(image.state == "clean" for image in images)
        assert sum(disk.flushes for disk in disks) - before <= 4 * len(disks)
