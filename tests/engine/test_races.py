"""Overlapping reads, writes, fills and writeback never leave stale data."""

import contextlib

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.engine.image.attachment import grow
from fusecache.engine.manage.register_cache import remove_cache
from fusecache.engine.writeback.cleaner import CleaningError
from tests.rig import MIB, Rig, fails, noise

OLD, NEW = noise(4096, 1), noise(4096, 2)


class Delays:
    """A timing with its own delay for reads and for everything else."""

    def __init__(self, read, other):
        self.read, self.other = read, other

    def finish_time(self, io, now, size_bytes):
        return now + (self.read if io.op == Op.READ else self.other)


@pytest.mark.parametrize("mode", ["writearound", "writethrough", "writeback"])
@pytest.mark.parametrize("read_starts", [-0.04, -0.005, 0, 0.005, 0.04])
@pytest.mark.parametrize("delays", [Delays(0.01, 0.05), Delays(0.2, 0.01)])
async def test_a_miss_that_races_a_write_leaves_the_new_data(mode, read_starts, delays, autojump_clock):
    rig = Rig(disk_timing=delays)
    rig.disk.poke(2 * MIB, OLD)
    async with rig.image(mode) as image:

        async def read():
            await trio.sleep(0.1 + read_starts)
            assert await image.read(2 * MIB, 4096) in (OLD, NEW)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(read)
            await trio.sleep(0.1)
            await image.write(2 * MIB, NEW)
            await image.drain()
            await image.cached.drop_clean(2 * MIB, 4096)
        assert await image.read(2 * MIB, 4096) == NEW
    async with rig.image() as image:
        assert await image.read(2 * MIB, 4096) == NEW


@pytest.mark.parametrize(
    ("offset", "length", "missed_blocks"), [(4608, 512, 0), (0, 8192, 0), (6144, 8192, 2), (8192, 4096, 1)]
)
async def test_a_read_right_behind_a_miss_does_not_miss_it_again(
    offset, length, missed_blocks, autojump_clock
):
    rig, data = Rig(cache_timing=Delays(0.001, 1)), noise(16384)
    rig.disk.poke(2 * MIB, data)
    async with rig.image("writethrough", readahead=0) as image:
        await image.read(2 * MIB, 4608)
        before = rig.disk.read_bytes
        assert await image.read(2 * MIB + offset, length) == data[offset : offset + length]
        assert rig.disk.read_bytes - before == missed_blocks * 4096


@pytest.mark.parametrize("change", ["write", "discard"])
async def test_a_fill_that_has_not_landed_does_not_hide_a_later_change(change, autojump_clock):
    rig = Rig()
    rig.disk.poke(2 * MIB, OLD)
    async with rig.image("writearound") as image:
        await image.write(3 * MIB, OLD)
        rig.caches[0].timing = Delays(0.001, 1)
        assert await image.read(2 * MIB, 4096) == OLD
        rig.caches[0].timing = None
        await (image.write(2 * MIB, NEW) if change == "write" else image.discard(2 * MIB, 4096))
        assert not image.store.index.stored_blocks
        assert await image.read(2 * MIB, 4096) == (NEW if change == "write" else bytes(4096))


async def test_a_block_rewritten_during_its_writeback_stays_dirty(autojump_clock):
    rig = Rig()
    async with rig.image("writeback", writeback_running=0) as image:
        await image.write(0, OLD)
        unsettled = []
        await image.cleaner.write_runs([(0, 1)], unsettled)
        await image.write(0, NEW)
        await image.cleaner.settle(unsettled)
        assert (image.dirty_bytes, rig.disk.peek(0, 4096)) == (4096, OLD)
        await image.drain()
        assert (image.dirty_bytes, rig.disk.peek(0, 4096, durable=True)) == (0, NEW)


async def test_a_drain_leaves_nothing_dirty_though_its_blocks_move_meanwhile(autojump_clock):
    rig = Rig((8 * MIB, 8 * MIB), disk_timing=Delays(0.001, 10))
    async with rig.image("writeback", writeback_running=0) as image:
        await image.write(0, noise(MIB))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(image.drain)
            while not rig.disk.writes:
                await trio.sleep(1)
            await remove_cache(rig.running, "cache0")
        assert image.store.index.copied_blocks
        assert (image.dirty_bytes, rig.disk.peek(0, MIB, durable=True)) == (0, noise(MIB))


async def test_concurrent_writes_to_the_sectors_of_one_block_all_count(autojump_clock):
    rig = Rig(cache_timing=Delays(0.001, 0.002), disk_timing=Delays(0.01, 0.01))
    async with rig.image("writeback") as image:
        async with trio.open_nursery() as nursery:
            for at in range(0, 4096, 128):
                nursery.start_soon(image.write, at, NEW[at : at + 128])
        assert await image.read(0, 4096) == NEW


async def test_an_unaligned_hole_across_dirty_and_clean_blocks_stays(autojump_clock):
    rig, expected = Rig(), bytearray(noise(MIB))
    rig.disk.poke(0, bytes(expected))
    async with rig.until_crash("writeback", writeback_running=0) as image:
        await image.read(0, MIB)
        expected[:200_000] = noise(200_000, 3)
        await image.write(0, expected[:200_000])
        expected[100_001:300_007] = bytes(200_006)
        await image.discard(100_001, 200_006)
        await image.flush()
    async with rig.image() as image:
        assert await image.read(0, MIB) == expected
        await image.drain()
    assert rig.disk.peek(0, MIB, durable=True) == expected


@pytest.mark.parametrize(("failed_block", "stays_dirty"), [(0, True), (1, False)])
async def test_a_failed_write_voids_only_the_writeback_that_it_overlaps(
    failed_block, stays_dirty, autojump_clock
):
    rig = Rig()
    async with rig.image("writeback", writeback_running=0) as image:
        await image.write(0, OLD * 2)
        await image.set("cache_mode", "writearound")
        unsettled = []
        await image.cleaner.write_runs([(0, 1)], unsettled)
        rig.disk.fail(Op.WRITE, times=1)
        await fails(image.write(failed_block * 4096, NEW))
        with pytest.raises(CleaningError) if stays_dirty else contextlib.nullcontext():
            await image.cleaner.settle(unsettled)
        assert image.dirty_bytes == 4096 * (1 + stays_dirty)


@pytest.mark.parametrize("start", [0, 4 * MIB])
async def test_a_discard_to_the_end_spares_what_a_growth_has_added_meanwhile(start, autojump_clock):
    size = 4 * MIB + 512
    rig = Rig(size=size)
    rig.disk.poke(size - 512, OLD[:512])
    async with rig.image("writeback", writeback_running=0) as image:
        real = image.discards._run

        async def grow_first(job):
            if job.end == size:
                rig.disk.resize(size + 512)
                await grow(image)
                await image.write(size, NEW[:512])
                await image.flush()
            await real(job)

        image.discards._run = grow_first
        await image.discard(start, size - start)
        assert await image.read(size - 512, 1024) == bytes(512) + NEW[:512]
