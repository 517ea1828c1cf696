"""Small pools that were cut off in mid-use, with every kind of metadata that the format has."""

import functools
import random
from dataclasses import dataclass
from uuid import UUID

import trio

from fusecache.devices.model import ModelDevice
from fusecache.engine.host.modelhost import ModelHost
from fusecache.engine.image.warming import warm
from fusecache.engine.manage.start import open_pool
from fusecache.engine.plan import Plan
from fusecache.store.formatting import format_pool
from fusecache.store.geometry import device_bytes_for
from tests.crash.virtual import in_virtual_time

KIB = 1 << 10
BUCKET_BYTES = 32 * KIB
CONTENT_BYTES = 160 * KIB  # at the start of each image
IMAGES = ("one", "two")


@dataclass
class Specimen:
    devices: dict
    caches: list
    contents: dict  # by image
    seed: int  # of the checksums of the log's pages
    rings: list  # (device, offset, pages)
    pages: range  # the numbers of those that a start needs
    catalogue: bytes  # as one update

    def copies(self):
        return {name: device.copy() for name, device in self.devices.items()}


async def _use(pool):
    contents = {}
    for number, (name, image) in enumerate(pool.images.items()):
        content = contents[name] = bytearray(image.backing.device.inner.peek(0, CONTENT_BYTES))
        await image.read(0, 64 * KIB)
        await warm(image, [(64 * KIB, 16 * KIB)], pin=True)
        await pool.store.log.checkpoint()
        for mode, offset, length in (
            ("writethrough", 8 * KIB, 4 * KIB),
            ("writeback", 96 * KIB + 512, 30 * KIB),
        ):
            await image.set("cache_mode", mode)
            content[offset : offset + length] = data = random.Random(offset + number).randbytes(length)
            await image.write(offset, data)
            await image.flush()
    return contents


async def _make(count):
    caches = [f"c{number}" for number in range(count)]
    devices = {name: ModelDevice(device_bytes_for(40, BUCKET_BYTES), name=name) for name in caches}
    for name in IMAGES:
        devices[name] = ModelDevice((2 << 20) + 700, name=name)
        devices[name].poke(0, random.Random(name).randbytes(CONTENT_BYTES))
    await format_pool(
        [devices[name] for name in caches], bucket_bytes=BUCKET_BYTES, uuid=UUID(int=1), token=1
    )
    plan = Plan(caches, [(name, name) for name in IMAGES], {"writeback_running": 0}, {"label": "specimen"})
    async with open_pool(ModelHost(devices), plan) as pool:
        contents, log = await _use(pool), pool.store.log
        await trio.sleep(0.1)
        left = {name: device.copy() for name, device in devices.items()}
        rings = [(copy.cache.location, copy.offset, copy.pages) for copy in log.copies]
        pages, seed = range(log.superblock.log_start, log.head), log.superblock.epochs[-1][1]
        catalogue = pool.caches.catalogue.take_update(whole=True)
    for device in left.values():
        device.power_cut(survival=1)
    return Specimen(left, caches, contents, seed, rings, pages, catalogue)


@functools.cache
def specimen(caches):
    return in_virtual_time(0, _make, caches)
