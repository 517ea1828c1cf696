"""The model disk injects exactly the faults that it claims to."""

import errno
import random

import pytest
import trio

from fusecache.devices.core import Buffer, Op
from fusecache.devices.model import ModelDevice
from fusecache.devices.timing import Disk, Latency, Ssd
from tests.devices.scratch import content
from tests.mounts import MIB

TIB = 1 << 40


def sectors(device, count):
    return tuple(device.peek(number * 512, 1)[0] for number in range(count))


async def error_of(transfer):
    await transfer.waiter.wait()
    return transfer.error


async def after_a_cut(seed):
    device = ModelDevice(TIB, seed=seed)
    await device.write(0, b"\1" * 1024)
    await device.flush()
    await device.write(0, b"\2" * 1024)
    await device.zero(0, 1024)
    device.power_cut()
    return sectors(device, 2)


async def test_a_power_cut_reaches_every_mix_of_flushed_and_later_values_and_no_other():
    assert {await after_a_cut(seed) for seed in range(500)} == {(a, b) for a in (0, 1, 2) for b in (0, 1, 2)}


async def test_a_power_cut_replays_from_its_seed():
    assert [await after_a_cut(seed) for seed in range(20)] == [await after_a_cut(seed) for seed in range(20)]


async def test_a_sector_never_holds_a_value_that_it_did_not_have():
    for seed in range(50):
        device = ModelDevice(MIB, seed=seed)
        await device.write(0, b"a")
        await device.write(1, b"b")
        device.power_cut()
        assert device.peek(0, 2) in (b"\0\0", b"a\0", b"ab")


async def test_a_flush_does_not_cover_a_write_that_completed_after_it_began(autojump_clock):
    device = ModelDevice(MIB, timing=Latency(1))
    await device.write(0, b"\1" * 512)
    late = device.begin(Op.WRITE, 512, 512, Buffer.copy_of(b"\2" * 512))
    await device.flush()
    await late.result()
    assert (sectors(device, 2), device.peek(512, 1, durable=True)) == ((1, 2), b"\0")
    device.power_cut(survival=0)
    assert sectors(device, 2) == (1, 0)


async def test_a_write_in_flight_at_a_cut_may_land_but_never_succeeds(autojump_clock):
    device = ModelDevice(MIB, timing=Latency(1))
    write = device.begin(Op.WRITE, 0, 512, Buffer.copy_of(b"\1" * 512))
    device.power_cut(survival=1)
    assert not write.waiter.woken
    assert (await error_of(write), sectors(device, 1)) == (errno.EIO, (1,))


async def test_a_hook_can_cut_the_power_after_the_nth_write():
    device = ModelDevice(MIB)
    device.on_change = lambda io: device.writes == 2 and device.power_cut(survival=1, stay_off=True)
    errors = [await error_of(device.begin(Op.WRITE, n * 512, 1, Buffer.copy_of(b"\7"))) for n in range(3)]
    assert (errors, sectors(device, 3)) == ([0, errno.EIO, errno.EIO], (7, 7, 0))


async def test_a_failed_flush_drops_what_it_covered_for_good():
    outcomes = set()
    for seed in range(20):
        device = ModelDevice(MIB, seed=seed)
        await device.write(0, b"\1")
        device.fail(Op.FLUSH, times=1)
        assert await error_of(device.begin(Op.FLUSH)) == errno.EIO
        await device.flush()
        outcomes.add(device.peek(0, 1, durable=True))
    assert outcomes == {b"\0", b"\1"}


async def test_a_fault_strikes_only_its_kind_and_range():
    device = ModelDevice(MIB)
    device.fail(Op.WRITE, error=errno.ENOSPC, start=512, end=1024)
    errors = [await error_of(device.begin(Op.WRITE, n * 512, 512, Buffer(512))) for n in range(3)]
    assert errors == [0, errno.ENOSPC, 0]
    assert await content(device, 512, 1) == b"\0"


async def test_a_hung_transfer_ends_on_release_or_on_close(autojump_clock):
    device = ModelDevice(MIB)
    device.hang()
    flush = device.begin(Op.FLUSH)
    await trio.sleep(1000)
    assert not flush.waiter.woken
    device.release()
    assert await error_of(flush) == 0
    device.hang()
    flush = device.begin(Op.FLUSH)
    await device.aclose()
    assert await error_of(flush) == errno.EIO


async def test_vanishing_with_unflushed_writes_counts_as_a_loss():
    device = ModelDevice(MIB)
    await device.write(0, b"\1")
    device.vanish()
    assert (await error_of(device.begin(Op.FLUSH)), device.losses) == (errno.EIO, 1)
    device.come_back()
    await device.flush()


async def test_rot_outlasts_a_cut_and_leaves_the_modified_time():
    device = ModelDevice(MIB)
    device.poke(5, b"\x0f")
    before = await device.modified_ns()
    device.rot(5)
    device.power_cut()
    assert (device.peek(5, 1), await device.modified_ns()) == (b"\xf0", before)


async def test_what_a_shrink_cut_off_does_not_return_with_growth():
    device = ModelDevice(MIB)
    await device.write(MIB - 1, b"\1")
    device.resize(4096)
    device.resize(2 * MIB)
    assert (device.size_bytes, await device.measure()) == (MIB, 2 * MIB)
    assert await content(device, MIB - 1, 1) == b"\0"


async def seconds_for(timing, offsets, length):
    device, start = ModelDevice(TIB, timing=timing, holds_data=False), trio.current_time()
    for transfer in [device.begin(Op.READ, offset, length, Buffer.empty(length)) for offset in offsets]:
        await transfer.result()
    return trio.current_time() - start


@pytest.mark.parametrize("iops", [50, 100, 5000])
async def test_a_disk_does_its_random_iops_and_more_in_order(autojump_clock, iops):
    offsets = random.Random(0).sample(range(0, TIB, 512), 1000)
    scattered = await seconds_for(Disk(iops), offsets, 512)
    assert scattered == pytest.approx(1000 / iops, rel=0.05)
    assert await seconds_for(Disk(iops), sorted(offsets), 512) < scattered / 2


async def test_a_disk_streams_at_its_bandwidth(autojump_clock):
    assert await seconds_for(Disk(), range(0, 20 * MIB, MIB), MIB) == pytest.approx(20 * MIB / 150e6)


async def test_an_ssd_serves_as_many_transfers_at_once_as_it_has_channels(autojump_clock):
    assert await seconds_for(Ssd(seconds=1, channels=8), range(32), 1) == pytest.approx(4)
