"""The commit of a small fsync."""

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.engine.manage.offline import check_pool
from fusecache.engine.plan import Plan
from fusecache.store.geometry import MARK_OFFSET
from fusecache.store.superblock import DRAFTS_FEATURE
from tests.rig import KIB, MIB, Rig, fails, noise, refused

BLOCKS = [noise(4096, seed) for seed in range(5)]


async def write_and_flush(image, blocks=BLOCKS):
    for number, block in enumerate(blocks):
        await image.write(number * 4096, block)
        await image.flush()


async def crashed_in_drafts(idle_seconds=0.01):
    """The rig, and for each copy of the log where the last draft and the one before are."""
    rig = Rig()
    async with rig.until_crash("writeback", writeback_running=0, survival=1.0) as image:
        await image.write(0, BLOCKS[0])
        await image.store.log.settle()
        for number, block in enumerate(BLOCKS[1:], 1):
            await image.write(number * 4096, block)
            await image.flush()
        drafts = image.store.log.drafts
        assert drafts.records
        places = [offsets[::-1] if drafts.written % 2 == 0 else offsets for _, offsets in drafts.sheet.places]
        if idle_seconds:
            await trio.sleep(idle_seconds)
    return rig, places


async def test_a_synced_write_takes_three_writes_and_one_flush_on_a_full_cache(autojump_clock):
    rig, count = Rig((64 * MIB,), size=96 * MIB), 2000
    async with rig.image("writeback", writeback_running=0, sequential_cutoff=0) as image:
        for offset in range(0, 96 * MIB, MIB):
            await image.read(offset, MIB)
        await write_and_flush(image)
        cache, device = rig.caches[0], image.store.caches[0].device
        before = cache.writes, cache.flushes, device.written_bytes
        for step in range(count):
            await write_and_flush(image, [BLOCKS[step % 5]])
        assert cache.writes - before[0] < 3.2 * count
        assert cache.flushes - before[1] < 1.05 * count
        assert device.written_bytes - before[2] < 13 * KIB * count


async def test_a_writethrough_fsync_leaves_the_cache_device_alone(autojump_clock):
    rig = Rig()
    async with rig.until_crash("writethrough") as image:
        await write_and_flush(image)
        before = rig.caches[0].flushes
        await write_and_flush(image, BLOCKS[::-1])
        assert rig.caches[0].flushes == before
    async with rig.image() as image:
        assert await image.read(0, 5 * 4096) == b"".join(BLOCKS[::-1])


@pytest.mark.parametrize("copy", [0, 1])
async def test_one_copy_of_the_drafts_is_enough(copy, autojump_clock):
    rig, places = await crashed_in_drafts()
    for offset in places[copy]:
        rig.caches[0].rot(offset + 100)
    async with rig.image() as image:
        assert await image.read(0, 5 * 4096) == b"".join(BLOCKS)
    assert (await check_pool(rig.host, ["c0"])).sound


async def test_a_draft_rotten_in_both_copies_is_never_rolled_back(autojump_clock):
    rig, places = await crashed_in_drafts()
    for last, _ in places:
        rig.caches[0].rot(last + 100)
    await refused(rig, Plan(["c0"]), "damaged beyond repair")


async def test_drafts_that_cannot_be_read_are_not_taken_for_absent(autojump_clock):
    rig, places = await crashed_in_drafts(idle_seconds=0)
    for last, _ in places:
        rig.caches[0].fail(Op.READ, start=last, end=last + 4096)
    await refused(rig, Plan(["c0"]), "cannot read the log on c0")


@pytest.mark.parametrize("rotten, idle_seconds", [(3, 0), (4, 0.01)], ids=["by the next", "by the mark"])
async def test_rot_in_a_write_that_is_vouched_for_is_an_error_and_no_rollback(
    rotten, idle_seconds, autojump_clock
):
    rig, _ = await crashed_in_drafts(idle_seconds)
    rig.caches[0].rot(rig.caches[0].peek().index(BLOCKS[rotten][:64]))
    async with rig.image() as image:
        await fails(image.read(rotten * 4096, 4096))
        assert all([await image.read(at * 4096, 4096) == BLOCKS[at] for at in {0, 1, 2, 3, 4} - {rotten}])


async def test_a_draft_vouches_for_the_batch_before_it_when_the_mark_is_lost(autojump_clock):
    rig, _ = await crashed_in_drafts()
    rig.caches[0].poke(MARK_OFFSET, bytes(4096))
    rig.caches[0].rot(rig.caches[0].peek().index(BLOCKS[0][:64]))
    async with rig.image() as image:
        await fails(image.read(0, 4096))
        assert await image.read(4096, 4 * 4096) == b"".join(BLOCKS[1:])


async def test_a_bad_spot_under_the_drafts_costs_no_fsync(autojump_clock):
    rig = Rig()
    async with rig.until_crash("writeback", writeback_running=0) as image:
        await write_and_flush(image)
        start = min(image.store.log.drafts.sheet.places[0][1])
        rig.caches[0].fail(Op.WRITE, start=start, end=start + 8192)
        await write_and_flush(image, BLOCKS[::-1])
        assert not image.store.failed
    async with rig.image() as image:
        assert await image.read(0, 5 * 4096) == b"".join(BLOCKS[::-1])


async def test_only_a_cache_that_was_not_stopped_needs_the_feature(autojump_clock):
    rig, _ = await crashed_in_drafts()
    assert rig.caches[0].peek(32, 1)[0] == DRAFTS_FEATURE
    async with rig.image() as image:
        await write_and_flush(image)
    assert rig.caches[0].peek(32, 1)[0] == 0
