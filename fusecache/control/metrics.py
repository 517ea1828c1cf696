"""`metrics`: exact figures in Prometheus's text format. Counters run from the mount's start."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache as memoized
from itertools import accumulate, islice
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

from fusecache.control.context import Context
from fusecache.control.figures import available_percent, cache_wear
from fusecache.devices.core import Op
from fusecache.engine.image.image import Image
from fusecache.store.cache import Cache
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.text import printable

if TYPE_CHECKING:
    from fusecache.engine.volume.request import Counters

S = TypeVar("S")

LINES_PER_PIECE = 500


class Metric(NamedTuple, Generic[S]):
    """One that ends in `_total` is a counter, and any other a gauge."""

    name: str
    help: str
    value: Callable[[S], float]

    @property
    def kind(self) -> str:
        return "counter" if self.name.endswith("_total") else "gauge"


OF_POOL: list[Metric[Context]] = [
    Metric("pool_capacity_bytes", "Size of all buckets", lambda c: c.pool.figures().capacity_bytes),
    Metric("pool_used_bytes", "Cached data, clean and dirty", lambda c: c.pool.figures().used_bytes),
    Metric("pool_dirty_bytes", "Data that only the cache has", lambda c: c.pool.figures().dirty_bytes),
    Metric("pool_pinned_bytes", "Cached data that is pinned", lambda c: c.pool.figures().pinned_bytes),
    Metric(
        "pool_available_ratio",
        "Share of buckets that are free or clean",
        lambda c: available_percent(c) / 100,
    ),
    Metric("pool_dirty_copies", "Copies that dirty data is to have", lambda c: c.pool.settings.dirty_copies),
    Metric("pool_unmirrored_bytes", "Dirty data that lacks one", lambda c: c.pool.caches.unmirrored_bytes()),
    Metric("pool_degraded", "1 while the mirror lacks a device", lambda c: int(c.pool.caches.are_degraded)),
    Metric(
        "pool_repaired_blocks_total",
        "Bad copies of dirty blocks that the mirror has replaced",
        lambda c: c.pool.caches.mirror.repaired_blocks if c.pool.caches.mirror else 0,
    ),
    Metric("pool_problems", "Things wrong with the cache devices", lambda c: len(c.pool.caches.problems())),
]
OF_CACHE: list[Metric[Cache]] = [
    Metric("cache_up", "1 unless the cache device has failed or is lost", lambda c: int(c.working)),
    Metric("cache_read_bytes_total", "Read from the cache device", lambda c: c.device.read_bytes),
    Metric("cache_written_bytes_total", "Written to it, metadata included", lambda c: c.device.written_bytes),
    Metric(
        "cache_metadata_written_bytes_total", "Metadata written to it", lambda c: cache_wear(c).metadata_bytes
    ),
    Metric("cache_io_errors_total", "Its transfers that failed", lambda c: c.device.errors),
    Metric("cache_bad_blocks_total", "Its blocks found damaged or unreadable", lambda c: c.bad_reads),
]
OF_IMAGE: list[Metric[Image]] = [
    Metric("device_up", "1 while the backing device is there", lambda i: int(not i.backing.outage)),
    Metric("device_problems", "Things wrong with it, which `status` explains", lambda i: len(i.problems())),
    Metric("device_size_bytes", "Size of the image", lambda i: i.size_bytes),
    Metric("device_cached_bytes", "Its data in the cache", lambda i: i.cached.count("blocks") * BLOCK_BYTES),
    Metric("device_dirty_bytes", "Its data that only the cache has", lambda i: i.dirty_bytes),
    Metric(
        "readahead_wasted_bytes_total",
        "Read ahead, and dropped unasked",
        lambda i: i.volume.readahead_wasted_bytes,
    ),
    Metric("backing_read_bytes_total", "Read from the backing device", lambda i: i.backing.device.read_bytes),
    Metric("backing_written_bytes_total", "Written to it", lambda i: i.backing.device.written_bytes),
    Metric("backing_io_errors_total", "Its transfers that failed", lambda i: i.backing.device.errors),
    Metric(
        "writeback_bytes_total", "Dirty data written to the backing device", lambda i: i.cleaner.written_bytes
    ),
    Metric("writeback_target_bytes", "The controller's target for dirty data", lambda i: i.writeback.target),
    Metric("writeback_rate_bytes_per_second", "Pace of writeback", lambda i: i.writeback.rate),
    Metric(
        "writeback_bandwidth_bytes_per_second",
        "Measured speed; 0 until known",
        lambda i: i.throttle.bandwidth,
    ),
    Metric("throttle_active", "1 while writers are being slowed", lambda i: int(i.throttle.active)),
    Metric("throttle_ratio", "Allowed write rate over the drain rate, up to 2", lambda i: i.throttle.ratio),
    Metric(
        "throttle_paused_seconds_total", "Pauses, summed over all writes", lambda i: i.throttle.paused_seconds
    ),
]
OF_COUNTS: list[Metric["Counters"]] = [
    Metric("hits_total", "Reads that the cache served whole", lambda n: n["cache_hits"]),
    Metric("misses_total", "Reads that it did not", lambda n: n["cache_misses"]),
    Metric(
        "bypass_hits_total", "Bypassing reads that it served all the same", lambda n: n["cache_bypass_hits"]
    ),
    Metric("bypass_misses_total", "Other bypassing reads", lambda n: n["cache_bypass_misses"]),
    Metric(
        "miss_collisions_total", "Fills that lost a race with a write", lambda n: n["cache_miss_collisions"]
    ),
    Metric("hit_bytes_total", "Read from the image and served by the cache", lambda n: n["hit_bytes"]),
    Metric("miss_bytes_total", "Read from the image and missed", lambda n: n["miss_bytes"]),
    Metric("bypass_bytes_total", "Read from the image, past the cache", lambda n: n["bypass_bytes"]),
    Metric("backing_reads_total", "Reads of the backing device for misses", lambda n: n["backing_reads"]),
    Metric("readahead_bytes_total", "Read ahead", lambda n: n["readahead_bytes"]),
    Metric("readahead_used_bytes_total", "Read ahead, and asked for", lambda n: n["readahead_used_bytes"]),
    Metric("written_bytes_total", "Written to the image", lambda n: n["written_bytes"]),
    Metric("bypass_written_bytes_total", "Written to it, past the cache", lambda n: n["bypass_write_bytes"]),
    Metric("discarded_bytes_total", "Discarded from the image", lambda n: n["discarded_bytes"]),
    Metric("failed_requests_total", "Requests answered with an error", lambda n: n["failed_requests"]),
]
INFO: Metric[Image] = Metric(
    "device_info", "Always 1, with the labels `path`, `label`, `mode` and `state`", lambda i: 1
)
LATENCY = "request_duration_seconds"
LATENCY_HELP = "Time that the engine took over requests, by `op`: read, write, flush or discard"

_OPS = {Op.READ: "read", Op.WRITE: "write", Op.FLUSH: "flush", Op.ZERO: "discard"}
_FIRST_BIN = 3  # bin i reaches to 2^i microseconds, and next to nothing is faster than this one


def metrics(context: Context) -> Iterator[str]:
    lines = _lines(context)
    while piece := list(islice(lines, LINES_PER_PIECE)):
        yield "\n".join(piece) + "\n"


def _lines(context: Context) -> Iterator[str]:
    pool = context.pool
    images = [(_labels(device=image.name), image) for image in pool.images.values()]
    yield from _families(OF_POOL, [(_labels(uuid=pool.uuid), context)] if pool.uuid else [])
    yield from _families(OF_CACHE, [(_labels(cache=cache.name), cache) for cache in pool.caches])
    yield from _families([INFO], [(f"{labels},{_description(image)}", image) for labels, image in images])
    yield from _families(OF_IMAGE, images)
    counts = [(labels, image.volume.counts()) for labels, image in images]
    yield from _families(OF_COUNTS, counts)
    yield from _heading(LATENCY, LATENCY_HELP, "histogram")
    for labels, each in counts:
        yield from _histograms(labels, each)


def _labels(**labels: str) -> str:
    escaped = (printable(text).replace("\\", "\\\\").replace('"', '\\"') for text in labels.values())
    return ",".join(f'{name}="{text}"' for name, text in zip(labels, escaped, strict=True))


def _description(image: Image) -> str:
    settings = image.settings
    return _labels(path=image.location, label=settings.label, mode=settings.cache_mode, state=image.state)


def _heading(name: str, help: str, kind: str) -> list[str]:
    return [f"# HELP fusecache_{name} {help}", f"# TYPE fusecache_{name} {kind}"]


def _families(declared: Iterable[Metric[S]], subjects: list[tuple[str, S]]) -> Iterator[str]:
    for metric in declared if subjects else ():
        yield from _heading(metric.name, metric.help, metric.kind)
        for labels, subject in subjects:
            yield f"fusecache_{metric.name}{{{labels}}} {metric.value(subject)}"


def _histograms(labels: str, counts: "Counters") -> Iterator[str]:
    """A kind of request that an image has never seen is left out, which keeps 256 images short."""
    for op, name in _OPS.items():
        below = list(accumulate(counts["latency_bins"][op]))
        if not below[-1]:
            continue
        series = f'{labels},op="{name}"'
        for power in range(_FIRST_BIN, len(below) - 1):
            yield f'fusecache_{LATENCY}_bucket{{{series},le="{_bound(power)}"}} {below[power]}'
        yield f'fusecache_{LATENCY}_bucket{{{series},le="+Inf"}} {below[-1]}'
        yield f"fusecache_{LATENCY}_sum{{{series}}} {counts['latency_ns'][op] / 1e9}"
        yield f"fusecache_{LATENCY}_count{{{series}}} {below[-1]}"


@memoized
def _bound(power: int) -> str:
    return f"{2**power / 1e6}"
