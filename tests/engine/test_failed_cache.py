"""Cache devices that fail under a running pool, and what the next start makes of them."""

import numpy as np
import pytest
import trio

from fusecache.devices.core import Op
from fusecache.devices.timing import Latency
from fusecache.engine.image.attachment import grow
from fusecache.engine.manage.register_cache import add_cache, remove_cache
from fusecache.engine.plan import Plan
from fusecache.errors import FusecacheError
from fusecache.store import lifecycle
from fusecache.store.index import WORD_PINNED
from fusecache.store.log import Log
from fusecache.store.superblock import read_label
from tests.rig import KIB, MIB, Rig, fails, leave_dirty, noise, refused

DATA, LONG = noise(64 * KIB), noise(1900 * KIB)
UNSAMPLED = 2080 * KIB


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
async def test_an_image_goes_on_without_a_cache_that_stops_taking_writes(mode, autojump_clock):
    rig = Rig()
    async with rig.image(mode, writeback_running=0) as image:
        await image.write(0, noise(len(DATA), 5))
        await image.flush()
        rig.caches[0].fail(Op.WRITE, Op.FLUSH)
        await image.write(0, DATA)
        await image.flush()
        assert rig.disk.peek(0, len(DATA), durable=True) == DATA
        await trio.sleep(2)  # an fsync in writethrough mode does not ask the cache device
        await image.write(0, DATA)
        assert image.state == "no cache" and "has failed" in rig.running.caches.problems()[0]
    rig.caches[0].heal()
    rig.host.reboot()
    async with rig.image() as image:
        assert (await image.read(0, len(DATA)), image.state) == (DATA, "clean")


async def test_dirty_data_on_a_dead_cache_gives_errors_and_returns_with_it(autojump_clock):
    rig = Rig()
    rig.disk.poke(0, DATA)
    await leave_dirty(rig, DATA)
    async with rig.image() as image:
        await image.read(0, len(DATA))
        rig.caches[0].vanish()
        assert await image.read(0, len(DATA)) == DATA
        await fails(image.read(MIB, 4096))
        await fails(image.write(2 * MIB, DATA))
    rig.caches[0].come_back()
    rig.host.reboot()
    async with rig.image() as image:
        assert await image.read(MIB, len(DATA)) == DATA


async def test_the_loss_of_a_dirty_cache_must_be_accepted_and_it_is_refused_on_its_return(autojump_clock):
    rig = Rig()
    await leave_dirty(rig, DATA)
    await refused(rig, Plan([], [("data", "disk")]), "c0", "--discard-dirty-data")
    await refused(rig, Plan(["gone"], [("data", "disk")]), "--without cache0")
    async with rig.image(
        plan=Plan(["gone"], [("data", "disk")], without=["cache0"], discard_dirty=True)
    ) as image:
        assert await image.read(MIB, 4096) == bytes(4096)
    await refused(rig, Plan(["c0"]), "used without this cache")


@pytest.mark.parametrize("power_cut", [True, False])
@pytest.mark.parametrize("mode", ["writethrough", "writearound", "discard"])
async def test_a_write_over_dirty_data_stays_if_the_cache_fails_meanwhile(mode, power_cut, autojump_clock):
    rig, new = Rig(), bytes(4096) if mode == "discard" else noise(4096, 7)
    await leave_dirty(rig, DATA)
    async with rig.until_crash(power_cut=power_cut, survival=1.0) as image:
        await image.set("cache_mode", "writeback" if mode == "discard" else mode)
        await image.set("writeback_running", 0)
        store = rig.running.store
        rig.disk.on_change = lambda io: store.fail(store.caches[0], "it was pulled out")
        await (image.discard(MIB, 4096) if mode == "discard" else image.write(MIB, new))
        assert store.failed
        if power_cut:
            await image.flush()
    async with rig.image() as image:
        assert await image.read(MIB, len(DATA)) == new + DATA[4096:]


async def test_a_successor_notices_a_failed_flush_that_the_last_server_never_saw(autojump_clock):
    rig, new = Rig(), noise(len(DATA), 7)
    await leave_dirty(rig, DATA)
    async with rig.until_crash(power_cut=False) as image:
        await image.write(MIB, new)
    rig.caches[0].power_cut(survival=0)
    async with rig.image() as image:
        assert "has dropped writes" in rig.running.caches.problems()[0]
        await fails(image.flush())
    rig.host.reboot()
    async with rig.image() as image:
        assert await image.read(MIB, len(DATA)) == DATA


async def test_a_successor_does_not_take_old_damage_for_a_failed_flush(autojump_clock):
    rig = Rig()
    await leave_dirty(rig, DATA)
    rig.caches[0].rot(rig.caches[0].peek().index(DATA[:64]))
    async with rig.until_crash(power_cut=False) as image:
        index = image.store.index
        index.set_flag(np.flatnonzero(index.slot_words).astype(np.uint32), WORD_PINNED, True)
    async with rig.image() as image:
        assert rig.running.caches[0].working
        await fails(image.read(MIB, 4096))
        assert await image.read(MIB + 4096, len(DATA) - 4096) == DATA[4096:]


async def test_a_takeover_writes_no_superblock_before_the_pages_it_found_are_durable(autojump_clock):
    rig = Rig((8 * MIB,) * 3, cache_timing=Latency(0.01))
    async with rig.until_crash("writeback", power_cut=False, writeback_running=0) as image:
        rig.running.store.fail(rig.running.caches[2], "it was pulled out")
        await trio.sleep(1)
        await image.write(MIB, DATA)
        await image.flush()
        await image.write(MIB, noise(len(DATA), 1))
    events = []
    rig.caches[0].on_change = lambda io: events.append((io.op, io.offset))
    async with rig.image():
        assert events.index((Op.FLUSH, 0)) < events.index((Op.WRITE, 0))


async def test_a_cache_that_replaces_a_failed_one_takes_its_own_samples(autojump_clock):
    rig = Rig()
    await rig.spare_cache("new", 8 * MIB)
    async with rig.until_crash("writeback", writeback_running=0) as image:
        rig.caches[0].fail(Op.WRITE, Op.FLUSH)
        await image.write(UNSAMPLED, DATA)
        await image.write(0, DATA)
        await remove_cache(rig.running, "cache0")
        await add_cache(rig.running, "new")
        await image.write(MIB, DATA)
        await image.flush()
    async with rig.image(plan=Plan(["new"])) as image:
        assert (await image.read(MIB, len(DATA)), image.dirty_bytes) == (DATA, len(DATA))


async def test_a_growth_that_a_failed_cache_missed_is_no_sign_of_change(autojump_clock):
    rig = Rig(size=16 * MIB + 100)
    await leave_dirty(rig, DATA)
    async with rig.until_crash() as image:
        rig.caches[0].vanish(keeps_cache=True)
        rig.disk.resize(16 * MIB + 8192)
        assert await grow(image)
        await image.samples.renew()
        await fails(image.write(2 * MIB, DATA))
    async with rig.image() as image:
        assert (await image.read(MIB, len(DATA)), image.size_bytes) == (DATA, 16 * MIB + 8192)


async def write_after_one_failed_and_lose_the_other(mode, caches=(8 * MIB, 8 * MIB)):
    """The state directory is slow, so the failure is noted there only for those who wait for that."""
    rig = Rig(caches)
    write_claim = rig.host.write_claim

    async def slowly(identity, claim):
        await trio.sleep(0.5)
        await write_claim(identity, claim)

    async with rig.until_crash(mode, writeback_running=0, sequential_cutoff=0) as image:
        await image.read(UNSAMPLED, len(LONG))
        await rig.running.caches.save()
        rig.host.write_claim = slowly
        rig.running.store.fail(rig.running.caches[0], "it was pulled out")
        await image.write(UNSAMPLED, LONG)
        await image.flush()
    del rig.host.devices["c1"]
    return rig


async def test_a_device_that_had_failed_cannot_vouch_for_one_that_is_lost(autojump_clock):
    rig = await write_after_one_failed_and_lose_the_other("writeback")
    await refused(rig, Plan(["c0"], without=["cache1"]), "out of date", "--discard-dirty-data")
    async with rig.image(plan=Plan(["c0"], without=["cache1"], discard_dirty=True)) as image:
        assert await image.read(UNSAMPLED, len(LONG)) == bytes(len(LONG))


async def test_the_clean_blocks_of_a_device_that_was_left_behind_are_not_served(autojump_clock):
    rig = await write_after_one_failed_and_lose_the_other("writethrough")
    async with rig.image(plan=Plan(["c0"], without=["cache1"])) as image:
        assert await image.read(UNSAMPLED, len(LONG)) == LONG


async def test_nor_are_they_after_a_crash_in_the_start_that_drops_them(autojump_clock, monkeypatch):
    rig, activate = await write_after_one_failed_and_lose_the_other("writethrough"), lifecycle.activate

    async def activate_and_die(*arguments):
        await activate(*arguments)
        raise ZeroDivisionError

    with monkeypatch.context() as patches, pytest.raises(ZeroDivisionError):
        patches.setattr(lifecycle, "activate", activate_and_die)
        async with rig.image(plan=Plan(["c0"], without=["cache1"])):
            pass
    async with rig.image(plan=Plan(["c0"], without=["cache1"])) as image:
        assert await image.read(UNSAMPLED, len(LONG)) == LONG


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
async def test_a_third_device_cannot_vouch_for_the_log_on_one_that_had_failed(mode, autojump_clock):
    rig = await write_after_one_failed_and_lose_the_other(mode, (8 * MIB, 8 * MIB, 4 * MIB))
    plan = Plan(["c0", "c2"], without=["cache1"], discard_dirty=True)
    await refused(rig, plan, "copy on cache0 is out of date", "--without cache0 --without cache1")
    plan = Plan(["c0", "c2"], [("data", "disk")], without=["cache0", "cache1"])
    if mode == "writeback":
        await refused(rig, plan, "may hold dirty data", "--discard-dirty-data")
        plan.discard_dirty = True
    async with rig.image(plan=plan) as image:
        assert await image.read(UNSAMPLED, len(LONG)) == (bytes(len(LONG)) if plan.discard_dirty else LONG)


async def test_two_copies_of_the_log_that_failed_in_turn_are_whole_together(autojump_clock, monkeypatch):
    rig = Rig((8 * MIB, 8 * MIB))
    async with rig.until_crash() as image:
        rig.running.store.fail(rig.running.caches[0], "it was pulled out")
        await image.write(0, DATA)
        await image.flush()
    rig.caches[1].fail(Op.FLUSH, times=1)
    with monkeypatch.context() as patches, pytest.raises(ZeroDivisionError):
        patches.setattr(Log, "checkpoint", lambda log: 1 / 0)
        async with rig.image():
            pass
    members = (await read_label(rig.caches[0])).superblock.members
    assert [member.state for member in members] == ["failed", "failed"]
    async with rig.image() as image:
        assert (await image.read(0, len(DATA)), image.state) == (DATA, "clean")


@pytest.mark.parametrize(("caches", "without"), [(["c1", "c0"], []), (["c1"], ["cache0"])])
async def test_a_device_that_was_given_up_is_refused_though_it_had_run_longer(
    caches, without, autojump_clock
):
    rig = Rig((8 * MIB, 8 * MIB))
    async with rig.image("writeback", writeback_running=0) as image:
        rig.running.store.fail(rig.running.caches[0], "it was pulled out")
        await image.write(UNSAMPLED, DATA)
        for _ in range(20):
            await rig.running.store.log.save()
    rig.host.reboot()
    gone = rig.host.devices.pop("c1")
    async with rig.image("writethrough", Plan(["c0"], without=["cache1"], discard_dirty=True)) as image:
        assert not image.dirty_bytes
    rig.host.devices["c1"] = gone
    await refused(rig, Plan(caches, without=without), "without this cache" if without else "given up")


async def test_a_device_does_not_join_a_pool_that_could_not_record_it(autojump_clock):
    rig = Rig()
    spare = await rig.spare_cache("spare", 8 * MIB)
    async with rig.until_crash() as image:
        rig.caches[0].fail(Op.WRITE)
        with pytest.raises(FusecacheError):
            await add_cache(rig.running, "spare")
    rig.caches[0].heal()
    async with rig.until_crash("writeback", writeback_running=0) as image:
        await image.write(UNSAMPLED, DATA)
        await image.flush()
    assert (await read_label(spare)).superblock.pristine
    async with rig.image(plan=Plan(["spare", "c0"])) as image:
        assert await image.read(UNSAMPLED, len(DATA)) == DATA


@pytest.mark.parametrize("failing", [0, 1])
async def test_a_device_that_fails_during_a_start_is_counted_for_good(failing, autojump_clock):
    rig = Rig((8 * MIB, 8 * MIB), cache_timing=Latency(0.001))
    async with rig.image("writethrough"):
        pass
    rig.caches[1 - failing].timing = Latency(0.1)
    rig.caches[failing].fail(Op.FLUSH)
    async with rig.image() as image:
        await trio.sleep(5)
        assert (rig.running.store.superblock.losses, image.claim.current.losses) == (1, 1)
