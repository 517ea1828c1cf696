"""A cache device that has faults, or has failed and works again."""

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.engine.image import warming
from fusecache.engine.image.attachment import detach
from fusecache.engine.manage.register_backing import add_backing
from fusecache.engine.manage.register_cache import add_cache
from fusecache.errors import FusecacheError
from tests.rig import KIB, MIB, Rig, leave_dirty, noise

OLD, NEW = noise(256 * KIB, 1), noise(256 * KIB, 2)


async def is_hit(image, offset, content):
    before = image.volume.counts()["hit_bytes"]
    assert await image.read(offset, len(content)) == content
    return image.volume.counts()["hit_bytes"] - before == len(content)


async def write_past_a_failure(rig, image):
    await image.write(MIB, OLD)
    await image.drain()
    rig.caches[0].fail(Op.READ, Op.WRITE, Op.FLUSH)
    await image.write(MIB, NEW)
    await image.flush()
    await trio.sleep(5)
    assert rig.running.caches[0].state == "failed"


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
@pytest.mark.parametrize("caches", [1, 2])
async def test_it_caches_again_by_itself_and_serves_nothing_stale(mode, caches, autojump_clock):
    rig = Rig((8 * MIB,) * caches)
    async with rig.until_crash(mode, sequential_cutoff=0) as image:
        await write_past_a_failure(rig, image)
        rig.caches[0].heal()
        await trio.sleep(5)
        assert {cache.state for cache in rig.running.caches} == {"active"}
        assert await image.read(MIB, len(NEW)) == NEW and await is_hit(image, MIB, NEW)
        written = rig.running.caches[0].device.data_bytes
        await image.write(2 * MIB, OLD * 4)
        await image.flush()
        assert rig.running.caches[0].device.data_bytes > written
        assert (image.dirty_bytes > 0) == (mode == "writeback")
        assert "refused" in rig.running.caches.problems()[0]
    async with rig.image() as image:
        assert await image.read(MIB, len(NEW)) == NEW and await image.read(2 * MIB, MIB) == OLD * 4


async def test_changes_made_meanwhile_are_kept_and_pins_come_back(autojump_clock):
    rig = Rig()
    rig.add("other", MIB), rig.add("loose", MIB)
    async with rig.until_crash("writethrough") as image:
        await detach(await add_backing(rig.running, "loose", "loose"))
        await warming.warm(image, [(0, 64 * KIB)], pin=True)
        await write_past_a_failure(rig, image)
        await add_backing(rig.running, "other", "other")
        await image.set("writeback_percent", 33)
        await rig.running.set("cutoff_writeback", 11)
        rig.caches[0].heal()
        await trio.sleep(40)
        assert await is_hit(image, 0, bytes(64 * KIB))
    async with rig.pool() as pool:
        assert (pool.images["data"].settings.writeback_percent, pool.settings.cutoff_writeback) == (33, 11)
        assert [pool.images[name].state for name in ("other", "loose")] == ["clean", "no cache"]


@pytest.mark.parametrize("path", ["c0", "elsewhere"])
async def test_a_disk_that_is_plugged_in_again_brings_its_dirty_data_home(path, autojump_clock):
    rig = Rig()
    await leave_dirty(rig, OLD)
    async with rig.image() as image:
        twin = rig.host.devices.pop("c0").copy()
        rig.caches[0].vanish()
        await image.set("writeback_delay", 5)
        await trio.sleep(20)
        with pytest.raises(FusecacheError, match=r"cannot use cache0 .* again"):
            await add_cache(rig.running, "c0")
        rig.host.devices[path] = twin
        await add_cache(rig.running, path)
        assert (image.state, rig.disk.peek(MIB, len(OLD), durable=True)) == ("clean", OLD)
        await add_cache(rig.running, path)


async def test_an_older_copy_does_not_take_its_place(autojump_clock):
    rig = Rig()
    await leave_dirty(rig, OLD)
    older = rig.caches[0].copy()
    async with rig.image("writethrough") as image:
        await write_past_a_failure(rig, image)
        rig.host.devices["c0"], writes = older, older.writes
        await trio.sleep(20)
        assert (image.state, older.writes) == ("no cache", writes)


async def test_a_replacement_may_have_its_path(autojump_clock):
    rig = Rig((8 * MIB, 8 * MIB))
    async with rig.image("writethrough") as image:
        await write_past_a_failure(rig, image)
        spare = await rig.spare_cache("c0", 8 * MIB)
        await add_cache(rig.running, "c0")
        assert [cache.state for cache in rig.running.caches if cache.device.inner is spare] == ["active"]


async def test_it_stays_out_while_an_earlier_write_may_land(autojump_clock):
    rig = Rig()
    async with rig.image("writethrough") as image:
        rig.caches[0].hang()
        await image.write(MIB, NEW)
        with pytest.raises(FusecacheError, match="yet to answer"):
            await add_cache(rig.running, "c0")
        rig.caches[0].release()
        await trio.sleep(5)
        assert image.state == "clean"


async def test_one_that_keeps_relapsing_is_tried_ever_less_often(autojump_clock, caplog):
    rig = Rig()
    async with rig.image("writethrough") as image:
        rig.caches[0].fail(Op.WRITE, start=64 * KIB)
        await image.write(MIB, NEW)
        await trio.sleep(600)
        assert 4 < caplog.text.count("has failed: ") < 12


@pytest.mark.parametrize("fault", ["failed writes", "failed reads", "rot"])
async def test_faults_are_a_problem_across_a_restart_until_they_are_cleared(fault, autojump_clock):
    rig = Rig()
    async with rig.image("writethrough") as image:
        await image.write(MIB, OLD)
        place = rig.caches[0].peek().index(OLD[:64])
        if fault == "rot":
            rig.caches[0].rot(place)
        else:
            rig.caches[0].fail(Op.READ if fault == "failed reads" else Op.WRITE, start=place, times=3)
        await image.write(2 * MIB, NEW)
        assert await image.read(MIB, len(OLD)) == OLD
        rig.caches[0].heal()
    async with rig.pool() as pool:
        assert pool.caches.problems()[0].startswith("cache0 (c0) has ")
        await pool.caches.clear_faults(pool.caches[0])
    async with rig.pool() as pool:
        assert pool.caches.problems() == []
