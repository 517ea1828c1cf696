"""A read of a cache device that was given up may still land, and must change nothing that is in use."""

import contextlib

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.errors import FusecacheError
from tests.rig import KIB, MIB, Rig, noise

OLD, NEW = noise(16 * KIB, 1), noise(4 * KIB, 2)


class Times:
    read = write = 0.001

    def finish_time(self, io, now, size_bytes):
        return now + {Op.READ: self.read, Op.WRITE: self.write}.get(io.op, 0.001)


async def test_it_does_not_undo_a_buffered_write_on_its_way_home(autojump_clock):
    cache, disk = Times(), Times()
    rig = Rig(cache_timing=cache, disk_timing=disk)
    async with rig.image("writeback", writeback_running=0) as image:
        await image.write(MIB, OLD)
        await trio.sleep(2.5)
        cache.write, cache.read, disk.write = 100, 35, 10
        await image.write(MIB + len(OLD), NEW)
        cache.write = 0.001
        with contextlib.suppress(FusecacheError):
            await image.drain()
        cache.read = disk.write = 0.001
        await trio.sleep(300)
        await image.flush()
        assert await image.read(MIB, len(OLD + NEW)) == OLD + NEW


@pytest.mark.parametrize("failing", [0, 1])
async def test_a_read_of_hits_and_misses_is_whole_when_a_twin_steps_in(failing, autojump_clock):
    rig = Rig((8 * MIB, 8 * MIB), mirrored=True, disk_timing=Times())
    rig.disk.poke(MIB, OLD)
    async with rig.image("writeback", writeback_running=0) as image:
        await image.write(MIB + 4 * KIB, NEW)
        rig.caches[failing].fail(Op.READ, times=1)
        for _ in range(2):
            assert await image.read(MIB, len(OLD)) == OLD[: 4 * KIB] + NEW + OLD[8 * KIB :]
