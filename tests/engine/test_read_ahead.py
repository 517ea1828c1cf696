"""What is read ahead is never stale, never fails a request, and is counted."""

import errno

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.devices.timing import Latency
from tests.rig import KIB, MIB, Rig, fails, noise

BLOCK, STEP = 4 * KIB, 16 * KIB
DATA, NEW = noise(4 * MIB), noise(BLOCK, seed=1)
STARTED = 20 * STEP  # where `start_stream` ends
AHEAD = STARTED + STEP


async def filled_rig(data=DATA, **options):
    rig = Rig(size=len(data), **options)
    await rig.disk.write(0, data)
    await rig.disk.flush()
    return rig


def reads(image):
    return image.volume.counts()["backing_reads"]


def waiting_bytes(image):
    counts = image.volume.counts()
    return counts["readahead_bytes"] - counts["readahead_used_bytes"] - image.volume.readahead_wasted_bytes


async def scan(image, start, end, step=STEP, data=DATA):
    for offset in range(start, end, step):
        assert bytes(await image.read(offset, step)) == data[offset : offset + step]


async def start_stream(image):
    await scan(image, 0, STARTED)
    assert waiting_bytes(image) >= 2 * STEP


@pytest.mark.parametrize("step", [512, 3000, 8 * KIB, 100 * KIB])
@pytest.mark.parametrize("cutoff", [0, 64 * KIB])
async def test_a_scan_takes_a_few_reads_and_each_byte_once(autojump_clock, step, cutoff):
    data = DATA[: MIB + 700]
    rig = await filled_rig(data, disk_timing=Latency(0.008))
    async with rig.image(sequential_cutoff=cutoff) as image:
        before = image.backing.device.read_bytes
        await scan(image, 0, len(data), step, data)
        assert reads(image) <= 8
        assert len(data) <= image.backing.device.read_bytes - before <= 1.05 * len(data)


async def test_only_what_is_asked_for_reaches_the_cache_and_the_rest_is_counted_as_wasted(autojump_clock):
    rig = await filled_rig()
    async with rig.image() as image:
        before = image.backing.device.read_bytes
        await start_stream(image)
        unasked = image.backing.device.read_bytes - before - STARTED
        assert (waiting_bytes(image), image.volume.readahead_wasted_bytes) == (unasked, 0)
        assert image.volume.counts()["miss_bytes"] == STARTED
        await trio.sleep(15)
        assert (waiting_bytes(image), image.volume.readahead_wasted_bytes) == (0, unasked)
        assert (rig.running.figures().used_bytes, rig.running.probation.size_bytes) == (STARTED, 0)


@pytest.mark.parametrize("setting", [0, STEP, 5 * STEP])
async def test_a_size_bounds_what_a_read_takes_along(autojump_clock, setting):
    async with (await filled_rig()).image(readahead=setting) as image:
        lengths = []
        for offset in range(0, MIB, STEP):
            before = image.backing.device.read_bytes
            await scan(image, offset, offset + STEP)
            lengths.append(image.backing.device.read_bytes - before)
        assert max(lengths) == STEP + setting


async def test_one_read_bridges_cached_blocks_and_the_dirty_ones_win(autojump_clock):
    async with (await filled_rig()).image("writeback", writeback_running=0) as image:
        expected = bytearray(DATA[: 8 * BLOCK])
        for offset, data in (BLOCK, NEW), (3 * BLOCK + 512, NEW[:512]), (6 * BLOCK, NEW):
            await image.write(offset, data)
            expected[offset : offset + len(data)] = data
        assert bytes(await image.read(0, 8 * BLOCK)) == expected
        assert reads(image) == 1


async def change(image, how):
    """Changes the block at AHEAD so that only the backing device has it. Returns what it now holds."""
    if how == "discard":
        await image.discard(AHEAD, BLOCK)
        return bytes(BLOCK)
    await image.set("cache_mode", how.removeprefix("a sector in "))
    new = NEW[:512] if "sector" in how else NEW
    await image.write(AHEAD, new)
    await image.drain()
    await image.cached.drop(AHEAD // BLOCK, AHEAD // BLOCK + 1)
    await image.set("cache_mode", "writethrough")
    return new + DATA[AHEAD + len(new) : AHEAD + BLOCK]


CHANGES = ["writeback", "writethrough", "writearound", "none", "discard", "a sector in writeback"]


@pytest.mark.parametrize("how", CHANGES)
async def test_what_waits_in_memory_does_not_outlive_a_write(autojump_clock, how):
    async with (await filled_rig()).image() as image:
        await start_stream(image)
        expected = await change(image, how)
        assert bytes(await image.read(AHEAD, BLOCK)) == expected


@pytest.mark.parametrize("how", CHANGES)
@pytest.mark.parametrize("seed", range(6))
async def test_a_read_that_races_a_write_leaves_nothing_stale(autojump_clock, how, seed):
    rig = await filled_rig(disk_timing=Latency(0.001, 0.05, seed=seed))
    async with rig.image() as image, trio.open_nursery() as nursery:
        await scan(image, 0, 4 * STEP)
        nursery.start_soon(scan, image, 4 * STEP, STARTED)
        await trio.sleep(0.01 * seed)
        expected = await change(image, how)
        await trio.sleep(1)
        assert bytes(await image.read(AHEAD, BLOCK)) == expected


async def test_a_device_that_has_been_away_is_read_anew(autojump_clock):
    rig = await filled_rig()
    async with rig.image() as image:
        await start_stream(image)
        before = reads(image)
        rig.disk.losses += 1
        await scan(image, AHEAD, AHEAD + STEP)
        assert reads(image) == before + 1


async def test_a_bad_sector_fails_only_the_read_that_asks_for_it(autojump_clock):
    rig, bad = await filled_rig(disk_timing=Latency(0.008)), 40 * STEP
    async with rig.image() as image:
        rig.disk.fail(Op.READ, error=errno.EIO, start=bad, end=bad + 512, times=1000)
        await scan(image, 0, bad)
        assert image.problems() == [] and image.backing.device.errors == 1
        await fails(image.read(bad, STEP))
        await scan(image, bad + STEP, 3 * MIB)
        before = reads(image)
        await scan(image, 3 * MIB, 4 * MIB)
        assert reads(image) - before <= 2


async def test_misses_inside_a_read_under_way_wait_for_it(autojump_clock):
    async with (await filled_rig(disk_timing=Latency(0.008))).image() as image:
        offsets, before = iter(range(0, len(DATA), STEP)), image.backing.device.read_bytes

        async def reader():
            for offset in offsets:
                await scan(image, offset, offset + STEP)

        async with trio.open_nursery() as nursery:
            for _ in range(16):
                nursery.start_soon(reader)
        assert reads(image) <= 12 and image.backing.device.read_bytes - before <= 1.01 * len(DATA)


async def test_a_long_stream_does_not_wait_for_its_next_window(autojump_clock):
    async with (await filled_rig(disk_timing=Latency(0.008))).image(readahead=8 * STEP) as image:
        await scan(image, 0, 2 * MIB)
        await trio.sleep(1)
        for offset in range(2 * MIB, 4 * MIB, STEP):
            await trio.sleep(0.003)
            began = trio.current_time()
            await scan(image, offset, offset + STEP)
            assert trio.current_time() == began
