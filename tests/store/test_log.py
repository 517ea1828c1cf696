"""The superblocks and the log, under rot and under wear."""

import struct

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.devices.timing import Latency
from fusecache.engine.manage.offline import check_pool, loaded
from fusecache.engine.plan import Plan
from fusecache.store import geometry
from fusecache.store.checksum import checksum
from tests.rig import KIB, MIB, Rig, fails, noise, refused

DATA = noise(MIB)
TAIL_RECORDS = 65536


async def crashed_with_dirty_data():
    rig = Rig()
    async with rig.until_crash("writeback", writeback_running=0, survival=1.0) as image:
        await image.write(0, DATA)
        await image.flush()
    return rig


async def page_offsets(rig):
    """For each page of the log, where its two copies are."""
    async with loaded(rig.host, ["c0"]) as (store, _):
        pages = range(store.superblock.log_start, store.log.head)
        return [[copy.offset + page % copy.pages * 4096 for copy in store.log.copies] for page in pages]


async def assert_whole(rig):
    async with rig.image() as image:
        assert (await image.read(0, MIB), image.dirty_bytes) == (DATA, MIB)
    assert (await check_pool(rig.host, ["c0"])).sound


def test_the_checksum_is_xxh3():
    assert checksum(b"") == 0x2D06800538D394C2


@pytest.mark.parametrize("offset", geometry.SUPERBLOCK_OFFSETS)
@pytest.mark.parametrize("at", [0, 17, 24, 29, 200])
async def test_one_rotten_superblock_is_reported_and_repaired(offset, at, autojump_clock):
    rig = await crashed_with_dirty_data()
    rig.caches[0].rot(offset + at)
    assert "superblocks" in (await check_pool(rig.host, ["c0"])).metadata[0]
    await assert_whole(rig)


@pytest.mark.parametrize("field, value, word", [(24, 2, "version 2"), (32, 1 << 20, "features")])
async def test_a_newer_format_is_refused_untouched(field, value, word, autojump_clock):
    rig = await crashed_with_dirty_data()
    raw = bytearray(rig.caches[0].peek(0, 4096))
    struct.pack_into("<I", raw, field, value)
    struct.pack_into("<Q", raw, 16, checksum(raw[24 : 48 + struct.unpack_from("<I", raw, 28)[0]]))
    rig.caches[0].poke(0, bytes(raw))
    await refused(rig, Plan(["c0"]), word, "newer release")


@pytest.mark.parametrize("copy", [0, 1])
async def test_a_rotten_copy_of_the_log_is_reported_and_repaired(copy, autojump_clock):
    rig = await crashed_with_dirty_data()
    offsets = await page_offsets(rig)
    for page in offsets:
        rig.caches[0].rot(page[copy] + 100)
    assert f"{len(offsets)} damaged pages" in (await check_pool(rig.host, ["c0"])).metadata[0]
    await assert_whole(rig)


@pytest.mark.parametrize("page", [0, -1])
async def test_a_flushed_page_rotten_in_both_copies_is_never_rolled_back(page, autojump_clock):
    rig = await crashed_with_dirty_data()
    for offset in (await page_offsets(rig))[page]:
        rig.caches[0].rot(offset + 100)
    await refused(rig, Plan(["c0"]), "damaged beyond repair")


async def test_rot_in_the_last_flushed_write_is_an_error_and_no_rollback(autojump_clock):
    rig = await crashed_with_dirty_data()
    rig.caches[0].rot(rig.caches[0].peek().index(DATA[:64]))
    async with rig.image() as image:
        await fails(image.read(0, 4096))
        assert await image.read(4096, MIB - 4096) == DATA[4096:]


async def crashed_before_the_mark():
    rig = await crashed_with_dirty_data()
    rig.caches[0].poke(geometry.MARK_OFFSET, bytes(4096))
    return rig


async def test_a_page_that_cannot_be_read_is_not_taken_for_the_end_of_the_log(autojump_clock):
    rig = await crashed_before_the_mark()
    for offset in (await page_offsets(rig))[-1]:
        rig.caches[0].fail(Op.READ, start=offset, end=offset + 4096)
    await refused(rig, Plan(["c0"]), "cannot read the log on c0", "Input/output error", "try again")
    rig.caches[0].faults.pop()
    async with rig.image() as image:
        assert await image.read(0, MIB) == DATA


@pytest.mark.parametrize("give_up", [False, True])
async def test_an_unreadable_block_decides_nothing_about_the_last_batch(give_up, autojump_clock):
    rig = Rig()
    async with rig.until_crash("writeback", writeback_running=0, survival=1.0) as image:
        await image.write(0, DATA[:8192])
        await image.flush()
    cache, place = rig.caches[0], rig.caches[0].peek().index(DATA[:64])
    cache.poke(geometry.MARK_OFFSET, bytes(4096))
    cache.fail(Op.READ, start=place, end=place + 4096)
    await refused(rig, Plan(["c0"]), "cannot read the last dirty data on c0", "--discard-dirty-data")
    assert list((await check_pool(rig.host, ["c0"])).damaged_dirty["data"]) == [(0, 4096)]
    if not give_up:
        cache.heal()
    async with rig.image(plan=Plan(["c0"], discard_dirty=give_up)) as image:
        assert await image.read(0, 4096) == (bytes(4096) if give_up else DATA[:4096])
        assert await image.read(4096, 4096) == DATA[4096:8192]


async def test_the_log_wraps_for_ever_under_fsyncs_and_restarts(autojump_clock):
    rig, latest = Rig((2 * MIB,), bucket=16 * KIB), {}
    for life in range(45):
        async with rig.until_crash("writeback") as image:
            for step in range(3 if life < 40 else 400):
                block = (life * 31 + step * 7) % 100
                latest[block] = noise(4096, life * 1000 + step)
                await image.write(block * 4096, latest[block])
                await image.flush()
                if life >= 40 and step % 5:
                    await rig.running.store.log.settle()
            log = rig.running.store.log
    assert log.head > 10 * log.copies[0].pages
    async with rig.image() as image:
        assert {block: bytes(await image.read(block * 4096, 4096)) for block in latest} == latest


async def test_concurrent_fsyncs_share_a_flush(autojump_clock):
    rig = Rig((64 * MIB,), cache_timing=Latency(0.001))
    async with rig.image("writeback", writeback_running=0) as image:

        async def write_and_sync(block):
            await image.write(block * 8192, DATA[:4096])
            await image.flush()

        await write_and_sync(0)
        before = rig.caches[0].flushes, rig.disk.flushes
        async with trio.open_nursery() as nursery:
            for block in range(50):
                nursery.start_soon(write_and_sync, block)
        assert rig.caches[0].flushes - before[0] <= 2
        assert rig.disk.flushes == before[1]


async def test_a_takeover_after_the_tail_has_filled_and_wrapped_loses_nothing(autojump_clock):
    rig = Rig((64 * MIB,), size=4 * MIB, cache_timing=Latency(0.0001))
    async with rig.until_crash(
        "writeback", power_cut=False, writeback_running=0, sequential_cutoff=0
    ) as image:
        tail, rounds = rig.running.store.tail, 0
        while tail.head <= TAIL_RECORDS:
            rounds += 1
            async with trio.open_nursery() as nursery:
                for part in range(4):
                    nursery.start_soon(image.write, part * MIB, bytes([rounds + part]) * MIB)
        assert tail.committed < tail.head
    async with rig.image() as image:
        assert await image.read(0, 4 * MIB) == b"".join(bytes([rounds + part]) * MIB for part in range(4))
