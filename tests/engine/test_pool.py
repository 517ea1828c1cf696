"""Several cache devices and backing devices, and changes to a running pool."""

import errno

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.engine.image.attachment import attach, detach, grow
from fusecache.engine.image.warming import pinned_ranges, unpin, warm
from fusecache.engine.manage.offline import check_pool, inspect_pool, recover_pool, survey
from fusecache.engine.manage.register_backing import add_backing, remove_backing
from fusecache.engine.manage.register_cache import add_cache, remove_cache
from fusecache.engine.plan import Plan
from fusecache.errors import FusecacheError
from tests.rig import KIB, MIB, Rig, fails, noise, refused

DATA = noise(2 * MIB)


async def test_load_spreads_over_devices_by_size_and_any_of_them_names_the_pool(autojump_clock):
    rig = Rig((4 * MIB, 12 * MIB, 8 * MIB))
    async with rig.image("writeback", writeback_running=0, sequential_cutoff=0) as image:
        await image.write(0, DATA * 3)
        index = rig.running.store.index
        shares = [index.bucket_live[cache.buckets].sum() / (3 * 512) for cache in rig.running.caches]
        assert shares == pytest.approx([4 / 24, 12 / 24, 8 / 24], abs=0.03)
    for named in (["c2", "c0", "c1"], ["c0"]):
        async with rig.image(plan=Plan(named)) as image:
            assert await image.read(0, 6 * MIB) == DATA * 3


@pytest.mark.parametrize("lost", [0, 1])
async def test_a_lost_device_with_only_clean_data_takes_one_flag(lost, autojump_clock):
    rig, other = Rig((8 * MIB, 8 * MIB)), f"c{1 - lost}"
    async with rig.image() as image:
        await image.write(0, DATA)
    del rig.host.devices[f"c{lost}"]
    await refused(rig, Plan([other]), f"cache{lost}", "only clean data", f"--without cache{lost}")
    for without in ([f"cache{lost}"], []):
        async with rig.image(plan=Plan([other], without=without)) as image:
            assert await image.read(0, len(DATA)) == DATA
            assert [cache.location for cache in rig.running.caches] == [other]
    assert (await check_pool(rig.host, [other])).sound


async def test_dirty_data_on_a_lost_device_gives_errors_and_the_device_is_refused(autojump_clock):
    rig = Rig((8 * MIB, 8 * MIB))
    async with rig.image("writeback", writeback_running=0) as image:
        await image.write(0, DATA)
    gone = rig.host.devices.pop("c1")
    await refused(rig, Plan(["c0"], without=["cache1"]), "dirty data", "--discard-dirty-data")
    async with rig.image(plan=Plan(["c0"], without=["cache1"], discard_dirty=True)) as image:
        lost = list(rig.running.given_up["data"])
        assert sum(length for _, length in lost) == MIB
        await image.drain()
    async with rig.image(plan=Plan(["c0"])) as image:
        assert list(image.damage.lost()) == lost
        for offset in range(0, len(DATA), 64 * KIB):
            if any(start <= offset < start + length for start, length in lost):
                await fails(image.read(offset, 4096))
            else:
                assert await image.read(offset, 4096) == DATA[offset : offset + 4096]
        await image.write(0, DATA)
        assert (await image.read(0, len(DATA)), image.problems()) == (DATA, [])
    rig.host.devices["c1"] = gone
    await refused(rig, Plan(["c0", "c1"]), "c1", "given up")
    await refused(rig, Plan(["c1"], without=["cache0"], discard_dirty=False), "out of date")


async def test_a_short_last_block_that_was_lost_stays_lost_as_the_image_grows(autojump_clock):
    rig = Rig((8 * MIB, 8 * MIB), size=16 * MIB + 1024)
    async with rig.image("writeback", writeback_running=0) as image:
        await image.write(16 * MIB, DATA[:1024])
        index = image.store.index
        holder = index.bucket_cache[index.slot_of(0, 4096) >> index.bucket_shift]
    del rig.host.devices[f"c{holder}"]
    plan = Plan([f"c{1 - holder}"], without=[f"cache{holder}"], discard_dirty=True)
    async with rig.image(plan=plan) as image:
        rig.disk.resize(17 * MIB)
        assert await grow(image)
        await fails(image.read(16 * MIB, 1024))
        await image.write(16 * MIB, DATA[:4096])
        assert await image.read(16 * MIB, 4096) == DATA[:4096]


@pytest.mark.parametrize("size", [2 * MIB, 8 * MIB, 200 * MIB])
async def test_a_cache_device_can_replace_another_under_dirty_data(size, autojump_clock):
    rig = Rig()
    await rig.spare_cache("new", size)
    async with rig.image("writeback", writeback_running=0) as image:
        await image.write(0, DATA)
        await add_cache(rig.running, "new")
        assert len({copy.cache for copy in rig.running.store.log.copies}) == 2
        await image.write(4 * MIB, DATA)
        await remove_cache(rig.running, "cache0")
        assert [cache.name for cache in rig.running.caches] == ["cache1"]
    async with rig.image(plan=Plan(["new"])) as image:
        assert await image.read(0, 6 * MIB) == DATA + bytes(2 * MIB) + DATA
        await add_cache(rig.running, "c0")
    assert (await check_pool(rig.host, ["c0", "new"])).sound


async def test_a_mount_can_gain_its_first_cache_and_lose_its_last(autojump_clock):
    rig = Rig(caches=())
    await rig.spare_cache("new", 8 * MIB)
    async with rig.image("writeback", writeback_running=0) as image:
        await image.write(0, DATA)
        assert image.state == "no cache"
        await add_cache(rig.running, "new")
        await image.write(MIB, DATA)
        assert image.dirty_bytes == len(DATA)
        await remove_cache(rig.running, "cache0")
        assert (image.state, rig.disk.peek(0, 3 * MIB)) == ("no cache", DATA[:MIB] + DATA)
        await add_cache(rig.running, "new")
        assert image.state == "clean"


async def test_a_first_cache_brings_its_own_devices_back(autojump_clock):
    rig = Rig()
    async with rig.image("writeback", writeback_running=0) as image:
        await image.write(0, DATA)
    rig.add("other", MIB)
    async with rig.pool(plan=Plan([], [("other", "other")])) as pool:
        await add_cache(pool, "c0")
        assert await pool.images["data"].read(0, len(DATA)) == DATA
        assert {name: image.state for name, image in pool.images.items()} == {
            "other": "clean",
            "data": "dirty",
        }


async def test_detaching_drains_and_is_remembered(autojump_clock):
    rig = Rig()
    async with rig.image("writeback", writeback_running=0) as image:
        await image.write(0, DATA)
        await detach(image)
        assert rig.disk.peek(0, len(DATA), durable=True) == DATA
    async with rig.image() as image:
        assert (image.state, rig.running.figures().used_bytes) == ("no cache", 0)
        await attach(image)
        await image.write(0, DATA)
        assert image.state == "dirty"


@pytest.mark.long
async def test_a_pool_takes_256_backing_devices_and_no_more(autojump_clock):
    rig = Rig((48 * MIB,), bucket=512 * KIB)
    async with rig.pool("writeback") as pool:
        for number in range(256):
            rig.add(f"d{number}", MIB).poke(0, noise(8192, number))
        for number in range(255):
            image = await add_backing(pool, f"d{number}", f"d{number}", {"cache_mode": "writeback"})
            await image.write(8192, noise(4096, -number))
        with pytest.raises(FusecacheError, match="at most 256"):
            await add_backing(pool, "d255", "d255")
        await remove_backing(pool, pool.images["data"])
        await add_backing(pool, "d255", "d255")
    async with rig.pool() as pool:
        assert len(pool.images) == 256
        for number in range(255):
            assert await pool.images[f"d{number}"].read(0, 12288) == noise(8192, number) + noise(
                4096, -number
            )


@pytest.mark.parametrize(
    "name, location, code",
    [
        ("data", "other", errno.EEXIST),
        ("again", "disk", errno.EBUSY),
        ("cache", "c0", errno.EBUSY),
        ("x", "nowhere", errno.ENOENT),
        *[
            (name, "other", errno.EINVAL)
            for name in ("control", "pool", "cache7", "a/b", "a\n", "", "x" * 200)
        ],
    ],
)
async def test_a_bad_registration_changes_nothing(name, location, code, autojump_clock):
    rig = Rig()
    rig.add("other", MIB)
    async with rig.pool() as pool:
        with pytest.raises(FusecacheError) as refusal:
            await add_backing(pool, name, location)
        assert (refusal.value.errno, list(pool.images)) == (code, ["data"])
        await add_backing(pool, "fine", "other")


async def test_a_pinned_range_outlasts_a_flood_a_restart_and_a_write(autojump_clock):
    rig = Rig(size=64 * MIB)
    async with rig.image("writearound", sequential_cutoff=0) as image:
        await warm(image, [(MIB, MIB)], pin=True)
        with pytest.raises(FusecacheError, match="too little"):
            await warm(image, [(8 * MIB, 6 * MIB)], pin=True)
    async with rig.image() as image:
        await image.write(MIB, DATA[:4096])
        await image.read(MIB, 4096)
        for _ in range(3):
            await image.read(4 * MIB, 60 * MIB)
        reads = rig.disk.reads
        await image.read(MIB, MIB)
        assert (rig.disk.reads, image.cached.count("pinned_blocks")) == (reads, 256)
        await unpin(image)
        assert (list(pinned_ranges(image)), image.cached.count("pinned_blocks")) == ([], 0)


async def test_settings_are_remembered_across_a_crash(autojump_clock):
    rig = Rig()
    async with rig.until_crash() as image:
        await image.set("writeback_percent", 23)
        await rig.running.set("cache_replacement_policy", "fifo")
    async with rig.image() as image:
        assert (image.settings.writeback_percent, rig.running.settings.cache_replacement_policy) == (
            23,
            "fifo",
        )


async def test_offline_tools_see_dirty_data_and_bring_it_home(autojump_clock):
    rig = Rig()
    async with rig.until_crash("writeback", writeback_running=0) as image:
        await image.write(0, DATA)
        await trio.sleep(2)
    assert (await inspect_pool(rig.host, ["c0"]))["devices"][0]["dirty_bytes"] == len(DATA)
    assert (await survey(rig.host, rig.caches[0], rig.caches)).dirty_bytes == len(DATA)
    assert (await recover_pool(rig.host, Plan(["c0"])))[1] == {"data": len(DATA)}
    assert rig.disk.peek(0, len(DATA), durable=True) == DATA
    assert (await survey(rig.host, rig.caches[0], rig.caches)).kind == "clean"


@pytest.mark.parametrize("flushed_first", [True, False])
async def test_one_failing_cache_device_costs_no_flushed_write(flushed_first, autojump_clock):
    rig = Rig((8 * MIB, 8 * MIB))
    async with rig.until_crash("writeback", writeback_running=0) as image:
        await image.write(0, DATA)
        await image.flush()
        if not flushed_first:
            await image.write(0, DATA[::-1])
        rig.caches[1].vanish()
        await image.set("label", "a commit")
        assert [cache.state for cache in rig.running.caches] == [
            "active" if flushed_first else "failed",
            "failed",
        ]
    async with rig.image() as image:
        assert await image.read(0, len(DATA)) == DATA


async def test_pinned_blocks_that_a_crash_dropped_are_loaded_again(autojump_clock):
    rig = Rig()
    async with rig.until_crash() as image:
        await warm(image, [(0, 2 * MIB)], pin=True)
        await image.write(0, DATA[:4096])
    async with rig.image() as image:
        assert image.cached.count("pinned_blocks") < 512
        await trio.sleep(3)
        assert image.cached.count("pinned_blocks") == 512


async def test_a_flush_that_fails_in_a_takeover_costs_no_flushed_write(autojump_clock):
    rig = Rig((8 * MIB, 8 * MIB))
    async with rig.until_crash("writeback", power_cut=False, writeback_running=0) as image:
        await image.write(0, DATA)
        await image.flush()
        await image.write(0, DATA[::-1])
    rig.caches[1].fail(Op.FLUSH, times=1)
    async with rig.until_crash() as image:
        assert rig.running.store.failed
    async with rig.image() as image:
        assert await image.read(0, len(DATA)) == DATA
