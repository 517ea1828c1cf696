"""Every figure of a mount, exact: `pool/status`, and so `status --json` and `top`."""

import json
import os
from collections.abc import Iterator
from typing import Any

import trio

from fusecache.control.context import Context
from fusecache.control.figures import available_percent, cache_wear
from fusecache.devices.core import Op
from fusecache.engine.image.image import Image
from fusecache.engine.image.warming import pinned_ranges
from fusecache.engine.ranges import Ranges
from fusecache.engine.writeback.writeback import Gear
from fusecache.store.cache import Cache
from fusecache.text import redacted
from fusecache.units import SECTOR_BYTES

Json = dict[str, Any]

DEVICES_PER_PIECE = 16


def status(context: Context) -> Iterator[str]:
    images, devices = list(context.pool.images.values()), list[Json]()
    for at in range(0, len(images), DEVICES_PER_PIECE):
        if at:
            yield ""
        devices += [_device(context, image) for image in images[at : at + DEVICES_PER_PIECE]]
    yield json.dumps(_whole(context, devices)) + "\n"


def _whole(context: Context, devices: list[Json]) -> Json:
    pool = context.pool
    of_devices = [f"{device['name']}: {problem}" for device in devices for problem in device["problems"]]
    return {
        "pid": os.getpid(),
        "mountpoint": context.mount.mountpoint,
        "uptime_seconds": round(trio.current_time() - context.started_at, 3),
        "problems": [*pool.caches.problems(), *of_devices],
        "pool": _pool(context),
        "caches": [_cache(context, cache) for cache in pool.caches],
        "devices": devices,
        "jobs": [job.record() for job in context.jobs.running],
    }


def _pool(context: Context) -> Json:
    pool, figures, mirror = context.pool, context.pool.figures(), context.pool.caches.mirror
    return {
        "uuid": pool.uuid or "",
        "label": pool.settings.label,
        "read_only": pool.handover.read_only,
        "policy": pool.settings.cache_replacement_policy,
        "capacity_bytes": figures.capacity_bytes,
        "used_bytes": figures.used_bytes,
        "dirty_bytes": figures.dirty_bytes,
        "dirty_copies": pool.settings.dirty_copies,
        "mirror": mirror.state if mirror else "off",
        "mirror_warning": mirror.warning if mirror else "",
        "unmirrored_bytes": pool.caches.unmirrored_bytes(),
        "pinned_bytes": figures.pinned_bytes,
        "available_percent": available_percent(context),
        "at_cutoff": figures.in_use_percent > pool.settings.cutoff_writeback_sync,
    }


def _cache(context: Context, cache: Cache) -> Json:
    store, wear = context.pool.store, cache_wear(cache)
    return {
        "name": cache.name,
        "path": cache.location,
        "state": cache.state,
        "size_bytes": cache.member.buckets * store.bucket_bytes if store else 0,
        "written_bytes": wear.written_bytes,
        "metadata_written_bytes": wear.metadata_bytes,
        "io_errors": wear.errors,
    }


def _device(context: Context, image: Image) -> Json:
    counts, throttle = image.volume.counts(), image.throttle
    pins = list(pinned_ranges(image)) if image.record.pins else []
    return {
        "name": image.name,
        "path": image.location,
        "label": image.settings.label,
        "size_bytes": image.size_bytes,
        "sector_bytes": image.sector_bytes,
        "read_only": image.backing.read_only,
        "mode": image.settings.cache_mode,
        "state": image.state,
        "available": not image.backing.outage,
        "opens": context.mount.opens(image.number),
        "dirty_bytes": image.dirty_bytes,
        "hit_bytes": counts["hit_bytes"],
        "miss_bytes": counts["miss_bytes"],
        "bypass_bytes": counts["bypass_bytes"],
        "readahead_bytes": counts["readahead_bytes"],
        "readahead_used_bytes": counts["readahead_used_bytes"],
        "readahead_wasted_bytes": image.volume.readahead_wasted_bytes,
        "written_bytes": counts["written_bytes"],
        "reads": sum(counts["latency_bins"][Op.READ]),
        "read_seconds": round(counts["latency_ns"][Op.READ] / 1e9, 6),
        "backing_reads": image.backing.device.reads_done,
        "backing_read_seconds": round(image.backing.device.read_seconds, 6),
        "lost_bytes": Ranges(
            [*image.damage.damaged(), *image.damage.lost(), *image.backing.lost]
        ).total_bytes,
        "io_errors": image.backing.device.errors,
        "failed_requests": counts["failed_requests"],
        "pinned_bytes": sum(length for _, length in pins),
        "pins": [{"start": start, "length": length} for start, length in pins],
        "writeback": _writeback(image),
        "throttle": {
            "active": throttle.active,
            "ratio": round(throttle.ratio, 3),
            "bandwidth_bytes": throttle.bandwidth,
            "paused_seconds": round(throttle.paused_seconds, 3),
        },
        "problems": [redacted(problem) for problem in image.problems()],
    }


def _writeback(image: Image) -> Json:
    writeback, bandwidth = image.writeback, image.throttle.bandwidth
    bandwidth = min(bandwidth, image.settings.writeback_rate_maximum * SECTOR_BYTES or bandwidth)
    stuck = writeback.failing or image.backing.outage
    return {
        "state": "failing" if stuck and image.dirty_bytes else writeback.gear.value,
        "rate_bytes": writeback.rate,
        "target_bytes": writeback.target,
        "written_bytes": image.cleaner.written_bytes,
        "drain_seconds": round(image.dirty_bytes / bandwidth, 1) if bandwidth else None,
        "full_speed_in_seconds": _full_speed_in(image),
    }


def _full_speed_in(image: Image) -> int | None:
    """If no request comes meanwhile. None is never."""
    gear = image.writeback.gear
    if gear == Gear.ASLEEP:
        return max(image.settings.writeback_delay - image.writeback.dirty_seconds, 1)
    if gear not in (Gear.PAUSED, Gear.PACED):
        return 0
    if gear == Gear.PAUSED or not image.caches.settings.idle_max_writeback_rate:
        return None
    return max(image.settings.writeback_delay - image.writeback.idle_seconds, 1)
