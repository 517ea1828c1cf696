"""Writeback that spares its device: whole stripes, a cap, and sleep."""

import random

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.devices.timing import Latency, Ssd
from fusecache.pacing.rate import Reading, update
from fusecache.tunables import DeviceSettings
from tests.pacing.test_writeback import BLOCK, is_home, scatter, slow_rig
from tests.rig import KIB, MIB, Rig, noise


def record_writes(disk):
    writes = []
    disk.on_change = lambda io: io.op == Op.WRITE and writes.append((io.offset, io.length))
    return writes


def requests(disk):
    return disk.reads + disk.writes + disk.flushes + disk.zeroes


async def dirty_in_pieces(image, stripes, size):
    piece = max(size // 12 // BLOCK, 1) * BLOCK
    places = [(start + at, min(piece, size - at)) for start in stripes for at in range(0, size, piece)]
    random.Random(0).shuffle(places)
    written = {offset: noise(length, offset) for offset, length in places}
    for offset, data in written.items():
        await image.write(offset, data)
    return written


@pytest.mark.parametrize("size", [24 * KIB, 384 * KIB, 2560 * KIB])
@pytest.mark.parametrize("way", ["paced", "drain", "idle"])
async def test_a_wholly_dirty_stripe_goes_home_once_and_in_one_request(autojump_clock, size, way):
    rig = slow_rig(cache=64 * MIB)
    settings = {"writeback_rate_minimum": 512, "writeback_delay": 1 if way == "idle" else 600}
    async with rig.image("writeback", stripe_size=size, sequential_cutoff=0, **settings) as image:
        writes = record_writes(rig.disk)
        stripes = [number * size for number in range(8 * MIB // size * 3 // 2) if number % 3][:80]
        written = await dirty_in_pieces(image, stripes, size)
        await (image.drain() if way == "drain" else trio.sleep(60))
        assert not image.dirty_bytes and is_home(rig.disk, written)
        assert all(offset % size == length % size == 0 for offset, length in writes)
        assert sum(length for _, length in writes) == len(stripes) * size


async def test_what_is_dirty_beside_whole_stripes_goes_home_too(autojump_clock):
    rig = slow_rig(cache=64 * MIB, size=16 * MIB + 512)
    async with rig.image("writeback", stripe_size=384 * KIB, writeback_running=0) as image:
        writes = record_writes(rig.disk)
        written = {
            100 * KIB: noise(3 * MIB),
            5 * MIB + 512: noise(1024),
            16 * MIB - BLOCK: noise(BLOCK + 512),
        }
        for offset, data in written.items():
            await image.write(offset, data)
        await image.drain()
        assert is_home(rig.disk, written)
        edges = {edge for offset, length in writes for edge in (offset, offset + length)}
        assert all(edge % (384 * KIB) == 0 for edge in edges if 100 * KIB < edge < 100 * KIB + 3 * MIB)


@pytest.mark.parametrize(
    "settings",
    [
        {"writeback_delay": 1},
        {"writeback_delay": 600, "writeback_percent": 0},
        {"writeback_delay": 600, "writeback_rate_minimum": 0, "writeback_percent": 1},
        {"writeback_delay": 600, "writeback_rate_minimum": 100_000},
        {"writeback_delay": 1, "stripe_size": 128 * KIB},
    ],
    ids=["idle", "unpaced", "burst", "paced", "striped"],
)
async def test_background_writeback_keeps_to_its_cap_and_a_drain_does_not(autojump_clock, settings):
    rig = slow_rig(cache=32 * MIB)
    async with rig.image("writeback", writeback_rate_maximum=512, **settings) as image:
        written = await scatter(image, 80, 128 * KIB)
        await trio.sleep(6)
        before = rig.disk.written_bytes
        await trio.sleep(20)
        assert rig.disk.written_bytes - before == pytest.approx(20 * 256 * KIB, rel=0.05)
        assert image.writeback.rate == 256 * KIB
        began = trio.current_time()
        await image.drain()
        assert trio.current_time() - began < 2 and is_home(rig.disk, written)


async def test_a_flood_is_slowed_to_the_cap(autojump_clock):
    rig = slow_rig(Latency(0.001), cache=16 * MIB, size=1024 * MIB)
    async with rig.image("writeback", writeback_rate_maximum=1024) as image:
        await scatter(image, 200, 64 * KIB)
        before, began = rig.disk.written_bytes, trio.current_time()
        await scatter(image, 200, 64 * KIB, seed=1)
        rate = (rig.disk.written_bytes - before) / (trio.current_time() - began)
        assert rate == pytest.approx(512 * KIB, rel=0.1)


def test_the_integral_term_holds_still_at_the_cap():
    terms = update(0, Reading(dirty=100_000, target=0), DeviceSettings(writeback_rate_maximum=100))
    assert (terms.rate, terms.error_sum) == (100, 0)


async def trickle(image, seconds, written):
    for _ in range(seconds // 5):
        offset = len(written) * 2 * BLOCK
        written[offset] = noise(BLOCK, offset)
        await image.write(offset, written[offset])
        await image.flush()
        assert await image.read(0, BLOCK) == written[0]
        await trio.sleep(5)


async def test_a_disk_sleeps_under_a_trickle_between_bursts_after_the_delay(autojump_clock, monkeypatch):
    rig, written, measured = slow_rig(cache=32 * MIB), {}, []
    async with rig.image("writeback", writeback_rate_minimum=0, writeback_delay=100) as image:
        measure = rig.disk.measure
        monkeypatch.setattr(rig.disk, "measure", lambda: measured.append(1) or measure())
        await trio.sleep(5)
        for quiet_seconds in (95, 85):
            before = requests(rig.disk)
            await trickle(image, quiet_seconds, written)
            assert requests(rig.disk) == before and not measured
            due = dict(written)
            await trickle(image, 15, written)
            assert is_home(rig.disk, due)


async def test_a_sleeping_disk_gets_all_dirty_data_at_the_target_and_then_sleeps_again(autojump_clock):
    rig = slow_rig(cache=32 * MIB)
    async with rig.image("writeback", writeback_rate_minimum=0, writeback_delay=600) as image:
        await trio.sleep(5)
        for start in (0, 16 * MIB):
            before = requests(rig.disk)
            await image.write(start, noise(image.writeback.target // BLOCK * BLOCK - BLOCK))
            await trio.sleep(30)
            assert requests(rig.disk) == before
            await image.write(start + 8 * MIB, noise(2 * BLOCK))
            await trio.sleep(10)
            assert not image.dirty_bytes


async def test_a_burst_that_fails_is_tried_again_before_the_next_is_due(autojump_clock):
    rig = Rig(cache_timing=Ssd())
    async with rig.image("writeback", writeback_rate_minimum=0, writeback_delay=100) as image:
        await rig.running.set("idle_max_writeback_rate", 0)
        await image.write(2 * MIB + BLOCK, noise(BLOCK))
        fault = rig.disk.fail(Op.WRITE, times=1)
        await trio.sleep(110)
        assert fault.hits == 1 and not image.dirty_bytes
