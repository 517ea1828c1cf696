"""Figures that take some working out, in the forms that bcache prints."""

from typing import NamedTuple
from uuid import NAMESPACE_URL, UUID, uuid5

import numpy as np
from numpy.typing import NDArray

from fusecache.control.context import Context
from fusecache.engine.image.image import Image
from fusecache.store.cache import Cache
from fusecache.store.store import Store
from fusecache.units import SECTOR_BYTES, human

_QUANTILES = 32
_MOST_SORTED_BUCKETS = 1 << 16  # of more, an even sample gives the quantiles


def store_of(context: Context) -> Store:
    """For files that are present only while there is a cache."""
    assert context.pool.store is not None
    return context.pool.store


def available_percent(context: Context) -> int:
    store = context.pool.store
    return 100 - store.index.in_use() if store else 0


def writeback_rate_debug(image: Image) -> str:
    writeback = image.writeback
    return (
        f"rate:\t\t{human(writeback.rate)}/sec\n"
        f"dirty:\t\t{human(image.dirty_bytes)}\n"
        f"target:\t\t{human(writeback.target)}\n"
        f"proportional:\t{human(writeback.proportional)}\n"
        f"integral:\t{human(writeback.integral)}\n"
        f"change:\t\t{human(writeback.change)}/sec\n"
        f"next io:\t{int(writeback.next_io * 1000)}ms"
    )


def writeback_throttle_debug(image: Image) -> str:
    throttle = image.throttle
    return (
        f"throttled:\t{int(throttle.active)}\n"
        f"ratio:\t\t{throttle.ratio:.3f}\n"
        f"bandwidth:\t{human(throttle.bandwidth)}/sec\n"
        f"paused:\t\t{int(throttle.paused_seconds * 1000)}ms"
    )


def backing_uuid(image: Image) -> UUID:
    """The name, if the device was registered by a UUID; else one that follows from the device's identity."""
    try:
        return UUID(image.name)
    except ValueError:
        return uuid5(NAMESPACE_URL, ascii(image.entry.identity))


class Wear(NamedTuple):
    written_bytes: int
    metadata_bytes: int
    errors: int


def cache_wear(cache: Cache) -> Wear:
    return Wear(cache.device.data_bytes, cache.metadata_bytes, cache.device.errors)


def wear_since_clear(context: Context, cache: Cache) -> Wear:
    pairs = zip(cache_wear(cache), context.wear_at_clear.get(cache.device, (0, 0, 0)), strict=True)
    return Wear(*(now - then for now, then in pairs))


def priority_stats(context: Context, cache: Cache) -> str:
    store = store_of(context)
    index, total = store.index, cache.member.buckets
    live = int(np.count_nonzero(index.bucket_live[cache.buckets]))
    dirty = int(np.count_nonzero(index.bucket_dirty[cache.buckets]))
    metadata = sum(copy.pages // index.bucket_blocks for copy in store.log.copies if copy.cache is cache)
    ages = np.sort(_ages(context, cache)) if live else np.zeros(1, np.int64)
    quantiles = ages[np.arange(1, _QUANTILES) * len(ages) // _QUANTILES]
    return (
        f"Unused:\t\t{100 * (total - live - metadata) // total}%\n"
        f"Clean:\t\t{100 * (live - dirty) // total}%\n"
        f"Dirty:\t\t{100 * dirty // total}%\n"
        f"Metadata:\t{100 * metadata // total}%\n"
        f"Average:\t{int(ages.mean())}\n"
        f"Sectors per Q:\t{live * store.bucket_bytes // SECTOR_BYTES // _QUANTILES}\n"
        f"Quantiles:\t[{' '.join(map(str, quantiles.tolist()))}]"
    )


def _ages(context: Context, cache: Cache) -> NDArray[np.int64]:
    """Of the buckets with data: the priority lost, or where a policy has none, the buckets opened since."""
    index = store_of(context).index
    buckets = np.flatnonzero(index.bucket_live[cache.buckets]) + cache.buckets.start
    buckets = buckets[:: -(-len(buckets) // _MOST_SORTED_BUCKETS)]
    priorities = index.policy.priorities()
    if priorities is None:
        newest, marks = index.buckets_opened, index.bucket_opened_at[buckets].astype(np.int64)
    else:
        newest, marks = context.pool.settings.cache_priority_initial, priorities[buckets].astype(np.int64)
    ages: NDArray[np.int64] = np.maximum(newest - marks, 0)
    return ages


def min_priority(context: Context, cache: Cache) -> int:
    index = store_of(context).index
    priorities, holds_data = index.policy.priorities(), index.bucket_live[cache.buckets] > 0
    if priorities is None or not holds_data.any():
        return 0
    return int(priorities[cache.buckets][holds_data].min())
