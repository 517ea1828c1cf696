"""Devices that come and go while another, or they themselves, are failing."""

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.engine.image import attachment
from fusecache.engine.manage import membership
from fusecache.engine.manage.register_backing import add_backing, remove_backing
from fusecache.engine.manage.register_cache import add_cache, remove_cache
from fusecache.engine.plan import Plan
from fusecache.errors import FusecacheError
from fusecache.store import lifecycle
from tests.rig import KIB, MIB, Rig, fails, leave_dirty, noise, refused

DATA, OTHER = noise(64 * KIB), noise(64 * KIB, 1)


async def test_a_device_that_joins_a_failed_cache_is_not_served_its_forerunners_blocks(autojump_clock):
    rig = Rig()
    other = rig.add("other", 16 * MIB)
    other.poke(MIB, OTHER)
    async with rig.image("writethrough") as image:
        pool = rig.running
        await image.write(MIB, DATA)
        pool.store.fail(pool.caches[0], "it was pulled out")
        await image.write(0, DATA)
        await remove_backing(pool, image)
        successor = await add_backing(pool, "other", "other", {})
        assert await successor.read(MIB, len(OTHER)) == OTHER
        claim = await rig.host.read_claim(other.identity)
        assert (claim.pool, claim.trust) == (pool.caches.token, "nothing")


async def register(rig, pool):
    return await add_backing(pool, "new", "new", {"cache_mode": "writeback", "writeback_running": 0})


async def attach(rig, pool):
    rig.host.devices["new"].heal()
    image = await register(rig, pool)
    await attachment.detach(image)
    rig.host.devices["new"].fail(Op.FLUSH)
    await attachment.attach(image)
    return image


@pytest.mark.parametrize("arrive", [register, attach])
@pytest.mark.parametrize("heals", [False, True])
async def test_no_data_is_dirty_before_its_device_can_be_recognised(arrive, heals, autojump_clock):
    rig = Rig()
    disk = rig.add("new", 16 * MIB)
    disk.fail(Op.FLUSH)
    async with rig.pool() as pool:
        image = await arrive(rig, pool)
        assert not image.record.samples
        if heals:
            disk.heal()
        await image.write(MIB, DATA)
        assert (image.dirty_bytes, bool(image.record.samples)) == (len(DATA) * heals, heals)
        assert await image.read(MIB, len(DATA)) == DATA


@pytest.mark.parametrize("caches", [1, 2])
async def test_a_cache_device_that_hangs_as_it_is_wiped_does_not_hang_its_removal(
    caches, autojump_clock, monkeypatch
):
    rig, format_pool = Rig((8 * MIB,) * caches), membership.format_pool

    async def hang_and_format(*arguments, **options):
        rig.caches[0].hang()
        await format_pool(*arguments, **options)

    monkeypatch.setattr(membership, "format_pool", hang_and_format)
    async with rig.pool() as pool:
        trio.lowlevel.spawn_system_task(release_late, rig.caches[0])
        began = trio.current_time()
        with pytest.raises(FusecacheError, match="timed out"):
            await remove_cache(pool, "cache0")
        assert trio.current_time() - began < 100


async def release_late(device):
    await trio.sleep(300)
    device.release()


async def test_a_start_gives_up_a_join_that_it_cannot_finish(autojump_clock, monkeypatch):
    rig, place_rings = Rig(), membership.place_rings
    await rig.spare_cache("spare", 8 * MIB)

    async def die(pool, store):
        pool.abandon()
        raise ZeroDivisionError

    with monkeypatch.context() as patches, pytest.raises(ZeroDivisionError):
        async with rig.pool() as pool:
            patches.setattr(membership, "settle", die)
            await add_cache(pool, "spare")
    monkeypatch.setattr(
        membership, "place_rings", lambda homes, *rest: place_rings(homes, *rest) if len(homes) == 1 else ()
    )
    async with rig.pool() as pool:
        assert [cache.location for cache in pool.caches] == ["c0"]


@pytest.mark.parametrize("failing", ["resume", "join"])
async def test_a_device_named_at_a_start_joins_or_is_free_to_be_registered(
    failing, autojump_clock, monkeypatch
):
    rig = Rig()
    await rig.spare_cache("spare", 8 * MIB)

    async def no_room(*arguments):
        raise FusecacheError("no room")

    async with rig.pool():
        pass
    with monkeypatch.context() as patches:
        patches.setattr(membership, failing, no_room)
        async with rig.pool(plan=Plan(["c0", "spare"])) as pool:
            patches.undo()
            if failing == "join":
                await add_cache(pool, "spare")
            assert [(cache.location, cache.state) for cache in pool.caches] == [
                ("c0", "active"),
                ("spare", "active"),
            ]


@pytest.mark.parametrize(
    "change", [attachment.grow, attachment.attach, lambda image: image.set("cache_mode", "none")]
)
async def test_a_late_change_to_an_unregistered_device_leaves_its_successor_alone(change, autojump_clock):
    rig = Rig()
    rig.add("other", 8 * MIB)
    async with rig.image() as image:
        await remove_backing(rig.running, image)
        successor = await add_backing(rig.running, "other", "other", {})
        rig.disk.resize(32 * MIB)
        before = successor.record
        with pytest.raises(FusecacheError, match="unregistered"):
            await change(image)
        assert rig.running.caches.catalogue.backings == {successor.volume.device_id: before}


async def test_dirty_data_that_outlives_a_failed_cache_keeps_its_samples(autojump_clock):
    rig = Rig()
    async with rig.until_crash("writeback", writeback_running=0) as image:
        await image.write(MIB, DATA)
        await image.flush()
        rig.disk.fail(Op.FLUSH)
        rig.running.store.fail(rig.running.caches[0], "it was pulled out")
        await fails(image.write(0, DATA))
    assert (await rig.host.read_claim(rig.disk.identity)).trust == "dirty"
    rig.disk.fail(Op.FLUSH)
    async with rig.until_crash() as image:
        assert image.dirty_bytes
    rig.add("disk", 16 * MIB).poke(0, noise(16 * MIB))
    await refused(rig, Plan(["c0"]), "is not as the cache left it")


async def test_a_stop_that_cuts_an_attempt_short_does_not_blame_the_device(autojump_clock, caplog):
    rig = Rig()
    async with rig.until_crash(power_cut=False):
        pass
    rig.disk.hang()
    async with rig.image() as image:
        await trio.sleep(1)
    assert image.backing.absence == "it has not answered yet"
    assert "serving only what is cached" not in caplog.text


async def test_a_cache_that_one_claim_shows_to_be_old_is_not_trusted_for_a_disk_without_one(autojump_clock):
    rig = Rig()
    other = rig.add("other", 16 * MIB, tells_modified=False)
    other.poke(3 * MIB + 8 * KIB, DATA)
    async with rig.pool() as pool:
        await (await add_backing(pool, "other", "other", {})).read(3 * MIB + 8 * KIB, len(DATA))
    old = rig.caches[0].copy()
    async with rig.pool() as pool:
        await pool.images["other"].write(3 * MIB + 8 * KIB, OTHER)
    del rig.host.claims[other.identity]
    rig.host.devices["c0"] = old
    async with rig.pool() as pool:
        assert await pool.images["other"].read(3 * MIB + 8 * KIB, len(OTHER)) == OTHER


async def test_an_old_copy_stays_known_through_a_crash_though_its_disk_has_moved(autojump_clock, monkeypatch):
    rig, activate = Rig(), lifecycle.activate
    rig.disk.identity, rig.disk.tells_modified = "path:disk", False
    await leave_dirty(rig, DATA, 3 * MIB + 8 * KIB)
    old = rig.caches[0].copy()
    await leave_dirty(rig, OTHER, 3 * MIB + 8 * KIB)
    rig.host.devices["moved"], rig.disk.identity = rig.host.devices.pop("disk"), "path:moved"
    async with rig.image(plan=Plan(["c0"], [("data", "moved")], trust=["data"])) as image:
        await image.drain()
    rig.host.devices["c0"] = old

    async def activate_and_die(*arguments):
        await activate(*arguments)
        raise ZeroDivisionError

    plan = Plan(["c0"], [("data", "moved")], discard_of=["data"])
    with monkeypatch.context() as patches, pytest.raises(ZeroDivisionError):
        patches.setattr(lifecycle, "activate", activate_and_die)
        async with rig.image(plan=plan):
            pass
    async with rig.image(plan=Plan(["c0"], [("data", "moved")])) as image:
        assert await image.read(3 * MIB + 8 * KIB, len(OTHER)) == OTHER
