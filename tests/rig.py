"""A pool on model devices, for tests of the engine."""

import contextlib
import errno
import random
from uuid import UUID

import pytest
import trio

from fusecache.devices.model import ModelDevice
from fusecache.engine.host.modelhost import ModelHost
from fusecache.engine.manage.start import open_pool
from fusecache.engine.plan import Plan
from fusecache.errors import FusecacheError
from fusecache.store.formatting import format_pool

KIB, MIB = 1 << 10, 1 << 20


def noise(length, seed=0):
    return random.Random(seed).randbytes(length)


class Rig:
    """The cache devices are c0, c1...; the backing device `disk` is the image `data`."""

    def __init__(
        self,
        caches=(8 * MIB,),
        size=16 * MIB,
        bucket=64 * KIB,
        cache_timing=None,
        disk_timing=None,
        mirrored=False,
    ):
        self.bucket, self.mirrored = bucket, mirrored
        self.caches = [
            ModelDevice(each, name=f"c{n}", timing=cache_timing, seed=n) for n, each in enumerate(caches)
        ]
        self.disk = ModelDevice(size, name="disk", timing=disk_timing, seed=99)
        self.host = ModelHost({device.location: device for device in (*self.caches, self.disk)})
        self._formatted = False

    def add(self, name, size, **options):
        self.host.devices[name] = ModelDevice(size, name=name, **options)
        return self.host.devices[name]

    async def spare_cache(self, name, size):
        device = self.add(name, size)
        await format_pool([device], bucket_bytes=self.bucket, token=sum(name.encode()))
        return device

    @contextlib.asynccontextmanager
    async def pool(self, mode=None, plan=None, **settings):
        """Formats on first use. Without a `plan`, names the caches, and the disk only the first time."""
        first, self._formatted = not self._formatted, True
        if first and self.caches:
            await format_pool(
                self.caches, bucket_bytes=self.bucket, uuid=UUID(int=1), token=1, mirrored=self.mirrored
            )
        plan = plan or Plan([cache.location for cache in self.caches], [("data", "disk")] if first else [])
        plan.device_settings |= settings | ({"cache_mode": mode} if mode else {})
        async with open_pool(self.host, plan) as self.running:
            yield self.running

    @contextlib.asynccontextmanager
    async def image(self, mode=None, plan=None, **settings):
        async with self.pool(mode, plan, **settings) as pool:
            yield pool.images["data"]

    @contextlib.asynccontextmanager
    async def until_crash(self, mode=None, *, power_cut=True, survival=0.0, **settings):
        """Its pool crashes at the end of the block. Without a power cut, the next one takes over."""
        with trio.CancelScope() as scope:
            async with self.image(mode, **settings) as image:
                yield image
                self.running.abandon()
                scope.cancel()
                await trio.lowlevel.checkpoint()
        await trio.sleep(1)
        if power_cut:
            for device in self.host.devices.values():
                device.power_cut(survival=survival)
            self.host.reboot()


async def fails(awaitable, code=errno.EIO):
    with pytest.raises(OSError) as failure:
        await awaitable
    assert failure.value.errno == code


async def refused(rig, plan, *words):
    """The start is refused with these words, and writes nothing."""
    before = [device.writes for device in rig.host.devices.values()]
    with pytest.raises(FusecacheError) as refusal:
        async with rig.pool(plan=plan):
            pass
    assert [word for word in words if word not in str(refusal.value)] == [], str(refusal.value)
    assert [device.writes for device in rig.host.devices.values()] == before


async def leave_dirty(rig, data, offset=MIB):
    async with rig.image("writeback", writeback_running=0) as image:
        await image.write(offset, data)
