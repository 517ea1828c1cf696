"""A pool on devices that hold no data, and what it counts."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from uuid import UUID

import trio

from fusecache.devices.core import Device
from fusecache.engine.host.modelhost import ModelHost
from fusecache.engine.manage.start import open_pool
from fusecache.engine.plan import Plan
from fusecache.engine.pool import Pool
from fusecache.errors import FusecacheError
from fusecache.sim.tariffs import Tariff
from fusecache.store import geometry
from fusecache.store.formatting import format_pool
from fusecache.store.geometry import BLOCK_BYTES, DEFAULT_BUCKET_BYTES, MIN_DATA_BUCKETS
from fusecache.tunables import Value
from fusecache.units import format_size


@dataclass(frozen=True)
class Setup:
    """`cache_bytes` is the room for data, to the nearest bucket; the log comes on top of it."""

    cache_bytes: int
    bucket_bytes: int = DEFAULT_BUCKET_BYTES
    device_settings: Mapping[str, Value] = field(default_factory=dict)
    pool_settings: Mapping[str, Value] = field(default_factory=dict)
    seed: int = 0

    def cache_device_bytes(self) -> int:
        if self.bucket_bytes not in geometry.BUCKET_SIZES:
            geometry.check_sizes([self.cache_bytes], self.bucket_bytes)
        buckets = (self.cache_bytes + self.bucket_bytes // 2) // self.bucket_bytes
        if buckets < MIN_DATA_BUCKETS:
            raise FusecacheError(
                f"a cache of {format_size(self.cache_bytes)} is too small for buckets of "
                f"{format_size(self.bucket_bytes)}; give at least "
                f"{format_size(MIN_DATA_BUCKETS * self.bucket_bytes)}, or a smaller --bucket"
            )
        return geometry.device_bytes_for(buckets, self.bucket_bytes)


@asynccontextmanager
async def simulated_pool(setup: Setup, cache: Device, disks: Sequence[Device]) -> AsyncIterator[Pool]:
    """In writeback mode, unless the settings say otherwise. Each image has its disk's name."""
    superblock = await format_pool([cache], bucket_bytes=setup.bucket_bytes, uuid=UUID(int=0), token=1)
    plan = Plan(
        caches=[cache.location],
        backings=[(disk.location, disk.location) for disk in disks],
        device_settings={"cache_mode": "writeback", **setup.device_settings},
        pool_settings=dict(setup.pool_settings),
        superblock=superblock,
    )
    with trio.CancelScope() as scope:
        async with open_pool(ModelHost({each.location: each for each in (cache, *disks)}), plan) as pool:
            yield pool
            # Nothing is kept, so a crash is the quickest end.
            pool.abandon()
            scope.cancel()
            await trio.lowlevel.checkpoint()


@dataclass(frozen=True)
class Counts:
    """Each 4 KiB block that a read or a write touches is one access."""

    block_accesses: int
    block_misses: int
    backing_reads: int
    backing_read_seeks: int  # reads that do not start where the one before ended
    backing_read_bytes: int
    readahead_bytes: int
    readahead_used_bytes: int
    backing_write_bytes: int
    cache_write_bytes: int  # in all: the next two, and the log
    cache_stored_bytes: int  # by fills and writes
    cache_copied_bytes: int  # by reclaim
    dirty_bytes: int  # at the end, and so not yet among the backing writes

    @property
    def miss_ratio(self) -> float:
        return self.block_misses / max(self.block_accesses, 1)

    def read_seconds(self, tariff: Tariff) -> float:
        return tariff.seconds(self.backing_reads, self.backing_read_seeks, self.backing_read_bytes)

    @classmethod
    def of(cls, pool: Pool) -> "Counts":
        images = list(pool.images.values())
        assert pool.store is not None
        index, counts = pool.store.index, [image.volume.counts() for image in images]
        return cls(
            block_accesses=sum(each["block_accesses"] for each in counts),
            block_misses=sum(each["block_misses"] for each in counts),
            backing_reads=sum(each["backing_reads"] for each in counts),
            backing_read_seeks=sum(each["backing_read_seeks"] for each in counts),
            readahead_bytes=sum(each["readahead_bytes"] for each in counts),
            readahead_used_bytes=sum(each["readahead_used_bytes"] for each in counts),
            backing_read_bytes=sum(image.backing.device.read_bytes for image in images),
            backing_write_bytes=sum(image.backing.device.written_bytes for image in images),
            cache_write_bytes=sum(cache.device.written_bytes for cache in pool.caches),
            cache_stored_bytes=index.stored_blocks * BLOCK_BYTES,
            cache_copied_bytes=index.copied_blocks * BLOCK_BYTES,
            dirty_bytes=sum(image.dirty_bytes for image in images),
        )
