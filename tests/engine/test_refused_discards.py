"""A discard that meets a silent device is refused in time, and harms no later write."""

import contextlib
import errno

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.engine.image.attachment import detach
from fusecache.engine.volume.request import Request
from tests.rig import MIB, Rig, fails, noise

OLD, NEW = noise(4096, 1), noise(4096, 2)


class SlowZeros:
    def __init__(self, seconds, per_byte=0.0):
        self.seconds, self.per_byte = seconds, per_byte

    def finish_time(self, io, now, size_bytes):
        return now + (self.seconds + io.length * self.per_byte if io.op == Op.ZERO else 0.001)


class Asked(Request):
    """As for the kernel, only the first answer counts."""

    answer = None

    def finish(self, error):
        self.answer = error if self.answer is None else self.answer

    def defer(self):
        pass


@contextlib.asynccontextmanager
async def refused_discard(image, offset, length):
    """The block runs after the refusal, and ends when the discard has."""
    image.discards.patience_seconds = 3
    request = Asked(Op.ZERO, offset, length)
    async with trio.open_nursery() as nursery:
        image.volume.start(request)
        nursery.start_soon(image.io.resume, request)
        await trio.sleep(3.5)
        assert request.answer == errno.EIO
        yield


async def test_a_discard_on_a_hung_device_changes_nothing(autojump_clock):
    rig = Rig()
    rig.disk.poke(MIB, OLD * 3)
    async with rig.image("writeback") as image:
        await image.read(MIB, 3 * 4096)
        await image.write(0, NEW)
        await trio.sleep(0.1)
        rig.disk.hang()
        async with refused_discard(image, MIB + 512, MIB):
            began = trio.current_time()
            await image.write(MIB + 8192, NEW)
            await image.flush()
            assert await image.read(MIB, 3 * 4096) == OLD * 2 + NEW
            await fails(image.discard(0, 4096))
            assert trio.current_time() - began < 1
            rig.disk.release()
        await image.drain()
        assert rig.disk.peek(MIB, 3 * 4096) == OLD * 2 + NEW
        await image.discard(MIB, MIB)
        assert await image.read(MIB, 4096) == bytes(4096)


@pytest.mark.parametrize("then", ["drain", "detach", "lose the cache", "write through"])
async def test_late_zeros_never_land_on_a_later_write(then, autojump_clock):
    rig = Rig(disk_timing=SlowZeros(20))
    async with rig.image("writeback", writeback_running=0) as image:
        if then != "lose the cache":
            await image.write(MIB + 4096, OLD)
        async with refused_discard(image, MIB - 512, MIB):
            began = trio.current_time()
            if then == "lose the cache":
                rig.caches[0].fail()
                await image.set("cache_mode", "none")
            elif then == "write through":
                await image.set("cache_mode", "writethrough")
            await image.write(MIB - 4096, NEW * 2)
            await image.flush()
            if then in ("drain", "detach"):
                assert trio.current_time() - began < 1
                await (image.drain() if then == "drain" else detach(image))
        assert await image.read(MIB - 4096, 8192) == NEW * 2
        await image.drain()
        assert rig.disk.peek(MIB - 4096, 8192, durable=True) == NEW * 2


async def test_a_slow_device_may_take_long_over_a_discard(autojump_clock):
    rig = Rig(size=4096 * MIB, disk_timing=SlowZeros(0.01, per_byte=1 / (50 * MIB)))
    rig.disk.poke(4000 * MIB, OLD)
    async with rig.image("writeback") as image:
        image.discards.patience_seconds = 3
        await image.discard(0, 4096 * MIB)
        assert rig.disk.peek(4000 * MIB, 4096) == bytes(4096)
