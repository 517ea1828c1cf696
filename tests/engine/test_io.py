"""The image against a plain reference, in every mode."""

import errno
import random

import pytest
import trio

from fusecache.devices.timing import Latency
from fusecache.tunables import MODES
from tests.rig import KIB, MIB, Rig, noise


def random_range(rng, size):
    unit = rng.choice([1, 512, 4096, 4096])
    offset = rng.randrange(size // unit) * unit
    length = unit * rng.randint(1, rng.choice([2, 20, 20, 400]))
    return offset, min(length, size - offset)


async def exercise(image, reference, rng, steps, base=0, size=None):
    for _ in range(steps):
        offset, length = random_range(rng, size or len(reference))
        offset += base
        choice = rng.random()
        if choice < 0.45:
            assert await image.read(offset, length) == reference[offset : offset + length]
        elif choice < 0.9:
            reference[offset : offset + length] = data = rng.randbytes(length)
            await image.write(offset, data)
        elif choice < 0.95:
            reference[offset : offset + length] = bytes(length)
            await image.discard(offset, length)
        else:
            await image.flush()
            await trio.sleep(rng.random())


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.long
async def test_an_image_behaves_like_a_plain_file_across_restarts(mode, autojump_clock):
    size = 12 * MIB + 777
    rig, reference, rng = Rig((3 * MIB,), size), bytearray(noise(size)), random.Random(mode)
    rig.disk.poke(0, bytes(reference))
    for _ in range(3):
        async with rig.image(mode) as image:
            await exercise(image, reference, rng, 400)
    async with rig.image() as image:
        assert await image.read(0, size + 100) == reference
        await image.drain()
        assert image.state == "clean"
    assert rig.disk.peek(durable=True) == reference


async def test_concurrent_users_and_mode_changes_do_not_disturb_each_other(autojump_clock):
    share = MIB + 512
    rig = Rig((2 * MIB, 3 * MIB), 8 * share, 16 * KIB, Latency(0.0001, 0.001), Latency(0.001, 0.02))
    reference = bytearray(8 * share)
    async with rig.image("writeback") as image:
        for mode in (*MODES, "writeback"):
            await image.set("cache_mode", mode)
            async with trio.open_nursery() as nursery:
                for user in range(8):
                    rng = random.Random(f"{mode}{user}")
                    nursery.start_soon(exercise, image, reference, rng, 60, user * share, share)
        await image.drain()
    assert rig.disk.peek(durable=True) == reference


@pytest.mark.parametrize("power_cut", [True, False])
async def test_dirty_and_clean_data_survive_a_crash(power_cut, autojump_clock):
    rig = Rig()
    rig.disk.poke(4 * MIB, noise(MIB, 1))
    async with rig.until_crash("writeback", power_cut=power_cut, writeback_running=0) as image:
        await image.read(4 * MIB, MIB)
        await image.write(0, noise(MIB, 2))
        if power_cut:
            await image.flush()
    async with rig.image() as image:
        before = image.volume.counts()["hit_bytes"]
        assert image.dirty_bytes == MIB
        assert await image.read(0, MIB) == noise(MIB, 2)
        assert await image.read(4 * MIB, MIB) == noise(MIB, 1)
        assert image.volume.counts()["hit_bytes"] - before == 2 * MIB


async def test_a_write_past_the_end_changes_nothing(autojump_clock):
    async with Rig(size=MIB).image("writeback") as image:
        with pytest.raises(OSError) as refusal:
            await image.write(MIB - 1, b"ab")
        assert refusal.value.errno == errno.ENOSPC
        assert await image.read(MIB - 1, 5) == b"\0"


async def test_hits_and_sector_writes_do_not_wait_for_the_backing_device(autojump_clock):
    rig = Rig()
    async with rig.image("writeback") as image:
        await image.read(0, 8192)
        rig.disk.hang()
        began = trio.current_time()
        await image.write(MIB + 512, b"x" * 512)
        await image.flush()
        assert await image.read(MIB + 512, 512) == b"x" * 512
        assert await image.read(0, 8192) == bytes(8192)
        assert trio.current_time() == began
        rig.disk.release()


async def test_a_long_stream_bypasses_the_cache(autojump_clock):
    async with Rig().image(sequential_cutoff=MIB) as image:
        for offset in range(0, 4 * MIB, 128 * KIB):
            await image.read(offset, 128 * KIB)
        counts = image.volume.counts()
        assert (counts["miss_bytes"], counts["bypass_bytes"]) == (MIB - 128 * KIB, 3 * MIB + 128 * KIB)
        assert image.cached.count("blocks") * 4096 == MIB - 128 * KIB


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("block", [0, 1])
async def test_a_write_within_one_sector_replaces_the_cached_block(mode, block, autojump_clock):
    async with Rig().image(mode) as image:
        await image.read(block * 4096, 4096)
        await image.write(block * 4096 + 446, b"x" * 64)
        assert await image.read(block * 4096, 512) == bytes(446) + b"x" * 64 + bytes(2)
