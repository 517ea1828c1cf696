"""A pool that keeps dirty data on two cache devices, on model disks."""

import random

import numpy as np
import pytest
import trio

from fusecache.devices.core import Op
from fusecache.devices.timing import Disk, Ssd
from fusecache.engine.manage.offline import check_pool
from fusecache.engine.manage.register_cache import add_cache, remove_cache
from fusecache.engine.manage.scrub import Scrub
from fusecache.engine.plan import Plan
from fusecache.errors import FusecacheError
from fusecache.store.formatting import place_rings
from fusecache.store.geometry import data_offset
from fusecache.store.superblock import Member, Ring, read_label
from tests.rig import KIB, MIB, Rig, fails, leave_dirty, noise, refused

BLOCK = 4096
DATA = noise(256 * KIB)


def mirrored(*sizes, **options):
    return Rig(caches=sizes or (4 * MIB, 4 * MIB), mirrored=True, **options)


def paused(rig):
    return rig.image("writeback", writeback_running=0)


def places(rig, data):
    """(device, offset) of each copy of a block that the index of the running pool lists."""
    store, found = rig.running.store, []
    for cache in (cache for cache in store.caches.values() if cache.present):
        first, disk = cache.buckets.start * store.index.bucket_blocks, rig.host.devices[cache.location]
        words = store.index.slot_words[first : cache.buckets.stop * store.index.bucket_blocks]
        offsets = (data_offset(rig.bucket) + slot * BLOCK for slot in np.flatnonzero(words).tolist())
        found += [(disk, offset) for offset in offsets if disk.peek(offset, BLOCK) == data[:BLOCK]]
    return found


async def until(condition):
    with trio.fail_after(600):
        while not condition():
            await trio.sleep(0.25)


async def until_whole(pool):
    await until(lambda: pool.caches.mirror.state == "whole" and not pool.caches.unmirrored_bytes())


async def survives_each_loss(rig, data, offset=MIB):
    """Of a pool that is not running, and is left as it is."""
    disks, claims = dict(rig.host.devices), dict(rig.host.claims)
    members = (await read_label(rig.caches[0])).superblock.members
    for lost in members:
        rig.host.devices = {name: disk.copy() for name, disk in disks.items() if name != lost.path}
        rig.host.claims = dict(claims)
        plan = Plan([each.path for each in members if each != lost], without=[lost.name])
        async with rig.image(plan=plan) as image:
            assert await image.read(offset, len(data)) == data
    rig.host.devices, rig.host.claims = disks, claims


# Two copies


@pytest.mark.parametrize("sizes", [(4, 4), (16, 3), (3, 8, 4)])
async def test_flushed_data_survives_a_power_cut_and_the_loss_of_any_device(sizes, autojump_clock):
    rig = mirrored(*(size * MIB for size in sizes))
    async with rig.until_crash("writeback", writeback_running=0) as image:
        await image.write(MIB, DATA)
        assert rig.running.caches.unmirrored_bytes() == len(DATA)
        await image.flush()
        assert rig.running.caches.unmirrored_bytes() == 0
    assert rig.disk.writes == 0
    await survives_each_loss(rig, DATA)


async def test_clean_data_has_one_copy(autojump_clock):
    rig = mirrored()
    rig.disk.poke(0, noise(BLOCK, 1))
    async with paused(rig) as image:
        await image.read(0, BLOCK)
        await image.write(MIB, DATA)
        assert {disk for disk, _ in places(rig, DATA)} == set(rig.caches)
        await image.drain()
        assert len(places(rig, DATA)) == len(places(rig, noise(BLOCK, 1))) == 1
        assert rig.running.figures().used_bytes == len(DATA) + BLOCK
    assert rig.disk.written_bytes == len(DATA)


@pytest.mark.parametrize("sizes", [(4, 4), (24, 3), (12, 3, 3)])
async def test_a_pool_full_of_clean_data_goes_on_caching_writes(sizes, autojump_clock):
    rig = mirrored(*(size * MIB for size in sizes), size=64 * MIB)
    async with rig.image("writeback", sequential_cutoff=0, writeback_running=0) as image:
        for round_ in range(12):
            for offset in range(round_ * 4 * MIB, (round_ + 1) * 4 * MIB, 256 * KIB):
                await image.read(offset, 256 * KIB)
            await image.write(60 * MIB, noise(MIB, round_))
            assert image.dirty_bytes == MIB
            await image.drain()


@pytest.mark.long
@pytest.mark.parametrize("sizes", [(16, 16), (48, 6)])
async def test_a_flood_is_throttled_and_never_overflows_the_smaller_device(sizes, autojump_clock):
    rig = mirrored(*(size * MIB for size in sizes), size=256 * MIB, cache_timing=Ssd(), disk_timing=Disk())
    chance = random.Random(1)
    async with rig.image("writeback") as image:
        for _ in range(4000):
            await image.write(chance.randrange(4096) * 64 * KIB, DATA[: 16 * KIB])
            assert not rig.running.store.index.lacks_copies()
        assert image.throttle.paused_seconds > 0
        await image.drain()
        assert rig.disk.written_bytes == image.cleaner.written_bytes > 32 * MIB


async def test_the_devices_share_the_reads(autojump_clock):
    rig = mirrored()
    async with paused(rig) as image:
        await image.write(0, noise(MIB))
        before = [cache.read_bytes for cache in rig.caches]
        await image.read(0, MIB)
        assert [cache.read_bytes - was for cache, was in zip(rig.caches, before, strict=True)] == [
            MIB // 2
        ] * 2


async def test_an_fsync_flushes_each_device_once(autojump_clock):
    rig = mirrored()
    async with paused(rig) as image:
        await image.write(0, DATA)
        await image.flush()
        before = [cache.flushes for cache in rig.caches]
        await image.write(0, DATA[:BLOCK])
        await image.flush()
        assert [cache.flushes - 1 for cache in rig.caches] == before


# On and off


async def test_dirty_data_gains_its_copy_when_the_mirror_is_turned_on(autojump_clock):
    rig = Rig(caches=(4 * MIB, 4 * MIB))
    async with rig.until_crash("writeback", writeback_running=0) as image:
        await image.write(MIB, DATA)
        await rig.running.set("dirty_copies", 2)
        assert rig.running.caches.unmirrored_bytes() == len(DATA)
        await image.flush()
        await until_whole(rig.running)
    assert rig.disk.writes == 0
    await survives_each_loss(rig, DATA)


async def test_turning_it_off_frees_the_copies_and_the_feature(autojump_clock):
    rig = mirrored()
    async with paused(rig) as image:
        await image.write(MIB, DATA)
        await rig.running.set("dirty_copies", 1)
        await until(lambda: not rig.running.store.superblock.mirrored)
        assert len(places(rig, DATA)) == 1
    async with rig.image() as image:
        assert (rig.running.settings.dirty_copies, image.dirty_bytes) == (1, len(DATA))


@pytest.mark.parametrize(("sizes", "words"), [((4 * MIB,), "only one"), ((512 * MIB, 2 * MIB), "at least")])
async def test_a_pool_that_cannot_mirror_says_why(sizes, words, autojump_clock):
    async with Rig(caches=sizes).pool() as pool:
        with pytest.raises(FusecacheError, match=words):
            await pool.set("dirty_copies", 2)
        assert pool.settings.dirty_copies == 1


# Failure


FAULTS = {
    "vanishes": lambda disk: disk.vanish(),
    "hangs": lambda disk: disk.hang(),
    "fails writes": lambda disk: disk.fail(Op.WRITE),
    "fails flushes": lambda disk: disk.fail(Op.FLUSH),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("number", [0, 1])
async def test_users_see_no_error_and_all_goes_home(fault, number, autojump_clock):
    rig = mirrored()
    async with rig.image("writeback", writeback_running=0, writeback_rate_maximum=1) as image:
        await image.write(0, DATA)
        await image.flush()
        await image.write(MIB, DATA)
        FAULTS[fault](rig.caches[number])
        assert await image.read(0, len(DATA)) == DATA
        await image.write(2 * MIB, DATA)
        await image.flush()
        assert [rig.disk.peek(at * MIB, len(DATA), durable=True) == DATA for at in (1, 2)] == [True, True]
        assert f"--without cache{number}" in " ".join(rig.running.caches.problems())
        await trio.sleep(3)
        assert rig.disk.peek(0, len(DATA), durable=True) == DATA


async def test_a_degraded_fsync_does_not_wait_for_older_dirty_data(autojump_clock):
    rig = mirrored()
    async with paused(rig) as image:
        await image.write(0, DATA)
        await image.flush()
        await image.write(MIB, DATA)
        await trio.sleep(2)  # the log has it on both devices
        rig.disk.fail(Op.WRITE, end=MIB)
        rig.caches[0].vanish()
        rig.running.store.fail(rig.running.caches[0], "it was pulled out")
        await image.flush()
        assert rig.disk.peek(MIB, len(DATA), durable=True) == DATA


@pytest.mark.parametrize("number", [0, 1, 2])
async def test_three_devices_mirror_again_among_two(number, autojump_clock):
    rig = mirrored(4 * MIB, 4 * MIB, 4 * MIB)
    async with paused(rig) as image:
        await image.write(MIB, DATA)
        rig.caches[number].vanish()
        await image.write(0, DATA)
        await image.flush()
        await until_whole(rig.running)
        await image.write(2 * MIB, DATA[::-1])
        assert {disk for disk, _ in places(rig, DATA[::-1])} == set(rig.caches) - {rig.caches[number]}


async def test_a_replacement_restores_the_mirror_and_takes_the_failed_ones_place(autojump_clock):
    rig = mirrored()
    async with paused(rig) as image:
        await image.write(MIB, DATA)
        rig.disk.fail(Op.WRITE)  # so that the data stays dirty
        rig.caches[1].vanish()
        rig.running.store.fail(rig.running.caches[1], "it was pulled out")
        await rig.spare_cache("new", 6 * MIB)
        await add_cache(rig.running, "new")
        await until_whole(rig.running)
        assert [cache.location for cache in rig.running.caches] == ["c0", "new"]
        assert (rig.running.caches.problems(), image.dirty_bytes) == ([], len(DATA))
    await survives_each_loss(rig, DATA)


async def test_removing_the_second_device_drains_first(autojump_clock):
    rig = mirrored()
    async with paused(rig) as image:
        await image.write(MIB, DATA)
        await remove_cache(rig.running, "cache1")
        assert (image.dirty_bytes, rig.running.caches.mirror.state) == (0, "degraded")


def test_a_device_that_has_no_room_for_a_third_ring_passes_its_copy_on():
    members = [Member(number, number, 0, buckets, b"", "live") for number, buckets in enumerate((69, 75, 79))]
    rings = place_rings(members, (69 + 75 + 79) * 4, 16 * KIB, current=(Ring(1, 0, 1), Ring(1, 1, 74)))
    assert {ring.member for ring in rings} == {0, 2}


# Starts


@pytest.mark.parametrize("fault", ["vanishes", "hangs"])
async def test_a_takeover_goes_on_without_a_device(fault, autojump_clock):
    rig = mirrored()
    async with rig.until_crash("writeback", power_cut=False, writeback_running=0) as image:
        await image.write(MIB, DATA)
    FAULTS[fault](rig.caches[0])
    async with rig.image() as image:
        await image.flush()
        assert rig.disk.peek(MIB, len(DATA), durable=True) == DATA


async def test_a_start_names_the_flag_and_an_unattended_one_needs_none(autojump_clock):
    rig = mirrored()
    await leave_dirty(rig, DATA)
    away = rig.host.devices.pop("c0")
    await refused(rig, Plan(["c0", "c1"]), "--without cache0", "mirror has all")
    async with rig.image(plan=Plan(["c0", "c1"], degraded=True)) as image:
        assert await image.read(MIB, len(DATA)) == DATA
        await image.write(MIB, DATA[::-1])

    rig.host.devices["c0"] = away
    async with rig.image(plan=Plan(["c0", "c1"], degraded=True)) as image:
        assert await image.read(MIB, len(DATA)) == DATA[::-1]
    del rig.host.devices["c1"]
    await refused(rig, Plan(["c0", "c1"], degraded=True), "out of date")


async def test_a_device_that_was_left_out_joins_again_as_an_empty_one(autojump_clock):
    rig = mirrored()
    await leave_dirty(rig, DATA)
    async with rig.image(plan=Plan(["c1"], without=["cache0"])) as image:
        await image.write(MIB, DATA[::-1])
        await add_cache(rig.running, "c0")
        await image.write(0, DATA)
        assert (image.dirty_bytes, rig.running.caches.mirror.state) == (len(DATA), "whole")
    await survives_each_loss(rig, DATA[::-1])


async def test_with_no_claim_a_lone_member_needs_its_user(autojump_clock):
    rig = mirrored()
    await leave_dirty(rig, DATA)
    del rig.host.devices["c1"]
    rig.host.claims.clear()
    await refused(rig, Plan(["c0", "c1"], degraded=True), "no claim", "--without cache1")


async def test_an_unattended_start_gives_up_no_dirty_data(autojump_clock):
    rig = Rig(caches=(4 * MIB, 4 * MIB))
    await leave_dirty(rig, DATA)
    del rig.host.devices["c0"]
    await refused(rig, Plan(["c1"], degraded=True), "--discard-dirty-data")


async def test_a_read_only_mount_does_not_drain(autojump_clock):
    rig = mirrored()
    await leave_dirty(rig, DATA)
    async with rig.image(plan=Plan(["c1"], without=["cache0"], read_only=True)) as image:
        await trio.sleep(60)
        await image.flush()
        assert (await image.read(MIB, len(DATA)) == DATA, rig.disk.writes) == (True, 0)


# Damage


@pytest.mark.parametrize("number", [0, 1])
async def test_a_bad_copy_is_served_from_the_other_and_repaired(number, autojump_clock):
    rig = mirrored()
    async with paused(rig) as image:
        await image.write(MIB, DATA)
        await image.flush()
        for block in range(0, len(DATA), BLOCK):
            rig.caches[number].rot(dict(places(rig, DATA[block:]))[rig.caches[number]])
        assert await image.read(MIB, len(DATA)) == DATA
        await trio.sleep(2)
        # Half of the damage is in the copies that reads go to, and a scrub finds the rest.
        assert rig.running.caches.mirror.repaired_blocks == len(DATA) // BLOCK // 2
        found = (await Scrub(rig.running).run()).figures()
        assert (found["repaired_blocks"], found["lost_blocks"]) == (len(DATA) // BLOCK // 2, 0)
    assert (await check_pool(rig.host, ["c0", "c1"])).sound
    await survives_each_loss(rig, DATA)


@pytest.mark.parametrize("number", [0, 1])
async def test_a_failed_device_still_gives_what_has_rotted_on_the_other(number, autojump_clock):
    rig = mirrored()
    async with paused(rig) as image:
        await image.write(MIB, DATA)
        await image.flush()
        rig.caches[number].rot(dict(places(rig, DATA))[rig.caches[number]])
        rig.caches[1 - number].fail(Op.WRITE)
        rig.running.store.fail(rig.running.caches[1 - number], "it takes no writes")
        await until(lambda: not image.dirty_bytes)
        assert rig.disk.peek(MIB, len(DATA), durable=True) == DATA


async def test_check_tells_one_bad_copy_from_two(autojump_clock):
    rig = mirrored()
    async with paused(rig) as image:
        await image.write(MIB, DATA)
        await image.flush()
        for disk, offset in [*places(rig, DATA), places(rig, DATA[BLOCK:])[0]]:
            disk.rot(offset)
    checked = await check_pool(rig.host, ["c0", "c1"])
    assert list(checked.damaged_dirty["data"]) == [(MIB, BLOCK)]
    assert ["one bad copy of 1 dirty block" in line for line in checked.metadata] == [True]


@pytest.mark.parametrize("make", [Rig, mirrored], ids=["plain", "mirrored"])
async def test_a_scrub_drops_bad_clean_blocks_lists_bad_dirty_ones_and_mends_the_metadata(
    make, autojump_clock
):
    rig, clean = make(), noise(BLOCK, 1)
    rig.disk.poke(0, clean)
    async with paused(rig) as image:
        await image.read(0, BLOCK)
        await image.write(MIB, DATA)
        await image.flush()
        store = rig.running.store
        copy = store.log.copies[1]
        log_page = rig.host.devices[copy.cache.location], copy.offset + store.superblock.log_start * BLOCK
        for disk, offset in [*places(rig, clean), *places(rig, DATA), log_page, (rig.caches[0], 50)]:
            disk.rot(offset)
        scrub = Scrub(rig.running)
        found = (await scrub.run()).figures()
        assert (found["repaired_blocks"], found["lost_blocks"]) == (3, 1)
        assert found["checked_bytes"] > len(DATA) * len(rig.caches)
        assert list(scrub.lost_ranges()["data"]) == list(image.damage.damaged()) == [(MIB, BLOCK)]
        assert await image.read(0, BLOCK) == clean
        await fails(image.read(MIB, BLOCK))
        await image.write(MIB, clean)
        assert (await Scrub(rig.running).run()).figures() | {"checked_bytes": 0} == dict.fromkeys(found, 0)


async def test_dirty_data_is_scrubbed_by_itself(autojump_clock):
    rig = mirrored()
    async with paused(rig) as image:
        await rig.running.set("scrub_dirty_seconds", 60)
        await image.write(MIB, DATA)
        disk, offset = places(rig, DATA)[1]
        disk.rot(offset)
        await trio.sleep(70)
        assert len(places(rig, DATA)) == 2


async def test_a_scrub_yields_to_users(autojump_clock):
    rig, done = mirrored(32 * MIB, 32 * MIB, cache_timing=Ssd()), trio.Event()

    async def seconds_of_a_scrub():
        began = trio.current_time()
        await Scrub(rig.running).run()
        return trio.current_time() - began

    async def use(image):
        while not done.is_set():
            await image.read(0, BLOCK)

    async with rig.image("writeback", writeback_running=0, sequential_cutoff=0) as image:
        await image.write(0, noise(8 * MIB))
        alone = await seconds_of_a_scrub()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(use, image)
            assert await seconds_of_a_scrub() > 5 * alone
            done.set()


async def test_a_lone_copy_that_rotted_before_a_takeover_fails_its_reads_and_no_fsync(autojump_clock):
    rig = mirrored()
    async with paused(rig) as image:
        await image.write(MIB, DATA)
        await image.flush()
        copies = places(rig, DATA)
    async with rig.until_crash(power_cut=False) as image:
        first = image.store.index.slot_of(0, MIB // BLOCK)
        image.store.index.shed(np.array([first], np.uint32))
        for disk, offset in copies:
            disk.rot(offset)
    async with paused(rig) as image:
        await image.write(0, DATA)
        await image.flush()
        await fails(image.read(MIB, BLOCK))


async def test_a_copy_on_a_device_that_had_failed_does_not_make_another_dispensable(autojump_clock):
    rig = mirrored(4 * MIB, 4 * MIB, 4 * MIB)
    async with rig.until_crash("writeback", writeback_running=0) as image:
        for at in range(3):
            await image.write(at * MIB, DATA)
        await image.flush()
        image.store.shed_doubted_copies = trio.sleep_forever
        image.store.fail(rig.running.caches[1], "a flush failed")
        await image.store.log.save()
    del rig.host.devices["c2"]
    await refused(rig, Plan(["c0", "c1"], without=["cache2"]), "--discard-dirty-data")
