"""Blocks that were written one by one are put side by side when they are read together."""

import random

import pytest
import trio

from fusecache.devices.timing import Latency
from tests.rig import KIB, MIB, Rig, noise

DATA = noise(MIB)
BLOCKS, BUCKETS = MIB // 4096, MIB // (64 * KIB)
SETTINGS = {"writeback_running": 0, "sequential_cutoff": 0}


async def scatter(image, data=DATA, offset=0):
    for block in random.Random(0).sample(range(len(data) // 4096), len(data) // 4096):
        await image.write(offset + block * 4096, data[block * 4096 : (block + 1) * 4096])


async def reads_for(rig, image, expected=DATA):
    before = rig.caches[0].reads
    assert await image.read(0, MIB) == expected
    return rig.caches[0].reads - before


@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
async def test_the_second_long_read_is_contiguous_and_survives_a_crash(mode, autojump_clock):
    rig = Rig()
    async with rig.until_crash(mode, **SETTINGS) as image:
        await scatter(image)
        assert await reads_for(rig, image) > BLOCKS * 0.9
        written = rig.caches[0].written_bytes
        assert await reads_for(rig, image) <= BUCKETS + 1
        assert rig.caches[0].written_bytes == written
        await image.flush()
        await rig.running.caches.save()
    async with rig.image() as image:
        assert image.dirty_bytes == (MIB if mode == "writeback" else 0)
        assert await reads_for(rig, image) <= BUCKETS + 1


@pytest.mark.parametrize("why", ["a stream", "copy_gc_enabled", "a full cache"])
async def test_nothing_is_gathered_for(why, autojump_clock):
    rig = Rig()
    async with rig.image("writethrough", **SETTINGS) as image:
        if why == "a full cache":
            await image.read(4 * MIB, 4608 * KIB)
        await scatter(image)
        await image.set("sequential_cutoff", 4096 if why == "a stream" else 0)
        await rig.running.set("copy_gc_enabled", int(why != "copy_gc_enabled"))
        assert await reads_for(rig, image) == await reads_for(rig, image) > BLOCKS * 0.9


async def test_a_write_wins_over_the_copy_that_is_under_way(autojump_clock):
    rig, new = Rig(cache_timing=Latency(0.01)), noise(4096, 1)
    async with rig.image("writeback", **SETTINGS) as image:
        await scatter(image)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(image.read, 0, MIB)
            await trio.sleep(0.005)
            await image.write(8192, new)
        await trio.sleep(1)
        assert await reads_for(rig, image, DATA[:8192] + new + DATA[12288:]) <= BUCKETS + 3


async def test_a_partly_written_block_stays_as_it_is(autojump_clock):
    rig = Rig()
    rig.disk.poke(0, DATA)
    async with rig.image("writeback", **SETTINGS) as image:
        await scatter(image, DATA[4096:], 4096)
        await image.write(512, DATA[512:1024])
        for _ in range(3):
            assert await image.read(0, MIB) == DATA


async def test_a_drain_beside_a_reader_leaves_nothing_dirty(autojump_clock):
    rig = Rig(cache_timing=Latency(0.01), disk_timing=Latency(0.1))
    async with rig.image("writeback", **SETTINGS) as image:
        await scatter(image)
        await image.read(0, MIB)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(image.drain)
            for _ in range(20):
                assert await image.read(0, MIB) == DATA
        assert image.dirty_bytes == 0
