"""A cache device that is slow or stalls."""

import random

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.devices.timing import Latency, Ssd
from fusecache.policy.congestion import Congestion
from fusecache.tunables import PoolSettings
from tests.rig import KIB, MIB, Rig, noise

DATA, DISK_SECONDS = noise(64 * KIB), 0.003


async def take_bcache_thresholds(pool):
    await pool.set("congested_read_threshold_us", 2000)
    await pool.set("congested_write_threshold_us", 20000)


async def seconds_for(image, blocks):
    began = trio.current_time()
    for block in blocks:
        await image.read(block * 4096, 4096)
    return trio.current_time() - began


async def congest_reads(rig, image, offset):
    await take_bcache_thresholds(rig.running)
    await image.read(offset, 4096)
    await trio.sleep(0.1)
    rig.caches[0].timing = Latency(0.1)
    await seconds_for(image, [offset // 4096] * 3)
    assert rig.running.caches.are_congested


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("channels", [1, 16])
async def test_misses_keep_their_speed_and_caching_resumes(tuned, channels, autojump_clock):
    rig = Rig((32 * MIB,), 256 * MIB, disk_timing=Latency(DISK_SECONDS))
    blocks = random.Random(0).sample(range(65536), 3100)
    async with rig.image() as image:
        if tuned:
            await take_bcache_thresholds(rig.running)
        rig.caches[0].timing = Ssd(0.1, channels=channels)
        assert await seconds_for(image, blocks[:3000]) < 2 * 3000 * DISK_SECONDS
        rig.caches[0].timing = None
        await trio.sleep(5 if tuned else 40)
        assert not rig.running.caches.are_congested
        await seconds_for(image, blocks[3000:])
        assert await seconds_for(image, blocks[3000:]) == 0


async def test_clean_hits_come_from_the_disk_and_dirty_ones_do_not(autojump_clock):
    rig = Rig(disk_timing=Latency(DISK_SECONDS))
    async with rig.image("writeback", writeback_running=0) as image:
        await image.write(MIB + 4096, DATA)
        await congest_reads(rig, image, MIB)
        assert await seconds_for(image, [MIB // 4096]) < 0.1
        assert await image.read(MIB, 4096 + len(DATA)) == bytes(4096) + DATA


async def test_a_read_that_the_disk_fails_falls_back_on_the_slow_cache(autojump_clock):
    rig = Rig()
    rig.disk.poke(MIB, DATA)
    async with rig.image(readahead=0) as image:
        await congest_reads(rig, image, MIB)
        fault = rig.disk.fail(Op.READ)
        assert (await image.read(MIB, 4096), fault.hits) == (DATA[:4096], 1)
        rig.disk.heal()


async def test_a_write_that_bypasses_leaves_no_older_copy(autojump_clock):
    rig = Rig()
    async with rig.image("writethrough") as image:
        await congest_reads(rig, image, MIB)
        await image.write(MIB, DATA)
        assert image.volume.counts()["bypass_write_bytes"] == len(DATA)
        rig.caches[0].timing = None
        await trio.sleep(5)
        assert await image.read(MIB, len(DATA)) == DATA


async def test_a_stalled_device_is_bypassed_long_before_it_times_out(autojump_clock):
    rig = Rig()
    async with rig.image() as image, trio.open_nursery() as nursery:
        await image.read(MIB, 4096)
        rig.caches[0].hang()
        nursery.start_soon(image.read, MIB, 4096)
        for _ in range(3):
            await trio.sleep(5)
            assert await seconds_for(image, [MIB // 4096, 7]) == 0
        rig.caches[0].release()


async def test_thresholds_of_zero_end_the_bypass(autojump_clock):
    rig = Rig()
    async with rig.image() as image:
        await congest_reads(rig, image, MIB)
        await rig.running.set("congested_read_threshold_us", 0)
        assert await seconds_for(image, [MIB // 4096] * 10) == pytest.approx(1)
        assert not rig.running.caches.are_congested


@pytest.mark.parametrize("write", [False, True])
@pytest.mark.parametrize(("size", "seconds"), [(MIB, 0.02), (4096, 0.001)])
def test_neither_a_deep_queue_nor_a_paused_server_is_congestion(write, size, seconds):
    congestion, defaults, now = Congestion(), PoolSettings(), 0.0
    congestion.configure(defaults.congested_read_threshold_us, defaults.congested_write_threshold_us)
    queue = [congestion.began(0, write, size, now) for _ in range(128)]
    for step in range(1, 2000):
        if step % 500 == 0:
            now += 60
            congestion.tick(0, now)
        now += seconds
        congestion.ended(0, write, size, queue.pop(0), now)
        queue.append(congestion.began(0, write, size, now))
        assert not congestion.slow_reads and not congestion.slow_writes
