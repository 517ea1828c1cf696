"""The sample pool that every later release must open whole, and the script that makes it.

`python -m tests.upgrade.sample` writes format-N.tar.xz for today's format version. Once a version has been
released, its file must never be made again, and what this module says of its content must not change.
"""

import io
import tarfile
from pathlib import Path
from uuid import UUID

import trio

from fusecache.devices.model import ModelDevice
from fusecache.engine.host.modelhost import ModelHost
from fusecache.engine.image.warming import warm
from fusecache.engine.manage.start import open_pool
from fusecache.engine.plan import Plan
from fusecache.store.formatting import format_pool
from fusecache.store.superblock import VERSION
from tests.crash.virtual import in_virtual_time

KIB, MIB = 1 << 10, 1 << 20
POOL_UUID = UUID("5a3c1e00-0000-4000-8000-000000000001")
CACHES = {"first.cache": 4 * MIB, "second.cache": 3 * MIB}
SIZES = {"data": 2 * MIB, "odd": MIB + 700}
POOL_SETTINGS = {"label": "upgrade", "cache_replacement_policy": "lru", "cutoff_writeback": 55}
DEVICE_SETTINGS = {
    "cache_mode": "writeback",
    "writeback_running": 0,
    "sequential_cutoff": MIB,
    "label": "étiquette",
}

# (offset, length), the same in each image
CLEAN, PINNED = (0, 128 * KIB), (256 * KIB, 32 * KIB)
DIRTY_IN_CHECKPOINT, DIRTY_IN_JOURNAL = (512 * KIB, 64 * KIB), (700 * KIB + 512, 9 * KIB)


def text(word, offset, length):
    """Compresses well, yet no two sectors are alike."""
    sectors = range(offset // 512, -(-(offset + length) // 512))
    return b"".join(f"{word} {sector}".encode().ljust(512, b".") for sector in sectors)[:length]


def expected(name):
    content = bytearray(text(name, 0, SIZES[name]))
    for offset, length in (DIRTY_IN_CHECKPOINT, DIRTY_IN_JOURNAL):
        content[offset : offset + length] = text(f"new {name}", offset, length)
    return bytes(content)


def model_of(name, content):
    device = ModelDevice(len(content), name=name, tells_modified=False)
    device.poke(0, content)
    return device


async def _write(pool, where):
    for name, image in pool.images.items():
        await image.write(where[0], text(f"new {name}", *where))
        await image.flush()


async def _make():
    """The cache devices as a crash and as a clean stop leave them."""
    caches = {name: ModelDevice(size, name=name) for name, size in CACHES.items()}
    backings = {name: model_of(name, text(name, 0, size)) for name, size in SIZES.items()}
    await format_pool(list(caches.values()), bucket_bytes=64 * KIB, uuid=POOL_UUID, token=1)
    plan = Plan(list(CACHES), [(name, name) for name in SIZES], DEVICE_SETTINGS, POOL_SETTINGS)
    async with open_pool(ModelHost(caches | backings), plan) as pool:
        for image in pool.images.values():
            await warm(image, [CLEAN])
            await warm(image, [PINNED], pin=True)
        await _write(pool, DIRTY_IN_CHECKPOINT)
        await pool.store.log.checkpoint()
        await _write(pool, DIRTY_IN_JOURNAL)
        await trio.sleep(0.1)
        files = {f"crashed/{name}": device.peek() for name, device in caches.items()}
    return files | {f"stopped/{name}": device.peek() for name, device in caches.items()}


def main():
    path = Path(__file__).with_name(f"format-{VERSION}.tar.xz")
    with tarfile.open(path, "w:xz", preset=7) as archive:
        for name, content in in_virtual_time(0, _make).items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    print(f"{path}: {path.stat().st_size} bytes")


if __name__ == "__main__":
    main()
