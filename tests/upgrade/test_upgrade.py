"""A cache written by each released format version opens whole: clean data, dirty data, pins and tunables."""

import tarfile
from pathlib import Path

import pytest

from fusecache.engine.host.modelhost import ModelHost
from fusecache.engine.image.warming import pinned_ranges
from fusecache.engine.manage.offline import check_pool
from fusecache.engine.manage.start import open_pool
from fusecache.engine.plan import Plan
from fusecache.store.superblock import VERSION
from tests.upgrade import sample


def host_of(version, state):
    devices = {name: sample.model_of(name, sample.text(name, 0, size)) for name, size in sample.SIZES.items()}
    with tarfile.open(Path(__file__).with_name(f"format-{version}.tar.xz")) as archive:
        for name in sample.CACHES:
            devices[name] = sample.model_of(name, archive.extractfile(f"{state}/{name}").read())
    return ModelHost(devices)


@pytest.mark.parametrize("state", ["stopped", "crashed"])
@pytest.mark.parametrize("version", range(1, VERSION + 1))
async def test_an_old_cache_opens_whole(version, state, autojump_clock):
    host, caches = host_of(version, state), list(sample.CACHES)
    assert (await check_pool(host, caches)).sound
    async with open_pool(host, Plan(caches)) as pool:
        assert pool.uuid == str(sample.POOL_UUID)
        assert {name: getattr(pool.settings, name) for name in sample.POOL_SETTINGS} == sample.POOL_SETTINGS
        assert {name: image.size_bytes for name, image in pool.images.items()} == sample.SIZES
        for name, image in pool.images.items():
            settings = {key: getattr(image.settings, key) for key in sample.DEVICE_SETTINGS}
            assert settings == sample.DEVICE_SETTINGS
            assert list(pinned_ranges(image)) == [sample.PINNED]
            assert image.dirty_bytes == sample.DIRTY_IN_CHECKPOINT[1] + sample.DIRTY_IN_JOURNAL[1]

            disk, content = host.devices[name], sample.expected(name)
            reads = disk.reads
            for offset, length in (sample.CLEAN, sample.PINNED):
                assert await image.read(offset, length) == content[offset : offset + length]
            assert disk.reads == reads, "clean data was not kept"

            assert await image.read(0, image.size_bytes) == content
            await image.drain()
            assert disk.peek(durable=True) == content
    assert (await check_pool(host, caches)).sound
