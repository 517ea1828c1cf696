"""Every control file, declared once. The tree and docs/control-files.md both come from here.

Names and formats are bcache's, so that its clients work unchanged. They set three rules: the pool's
directory has no entry `bdev*` and no directory `cache*` but the devices', and `stats_*` hold only numbers.
"""

import json
import os
from collections.abc import Callable

from fusecache.control import actions, figures
from fusecache.control.context import Context
from fusecache.control.declare import File, Folder, Link, Table, fixed, tunable_files
from fusecache.control.metrics import metrics
from fusecache.control.stats import PERIODS, Counts
from fusecache.control.status import status
from fusecache.engine.caches.caches import TunedCache
from fusecache.engine.image.image import Image
from fusecache.engine.image.warming import pinned_ranges
from fusecache.engine.pool import Pool
from fusecache.sim.curve import Curve
from fusecache.store.cache import Cache
from fusecache.store.geometry import BLOCK_BYTES, MEMORY_AT_REST, memory_bytes
from fusecache.store.store import MOST_ERRORS_IN_A_ROW
from fusecache.text import printable
from fusecache.tunables import CACHE_TUNABLES, DEVICE_TUNABLES, POOL_TUNABLES
from fusecache.units import SECTOR_BYTES, format_range, human
from fusecache.values import SHORT_NAMES

ANYTHING = "anything"
MAY_DISCARD = "anything, or `discard-dirty-data`"
RANGES = "`START:LENGTH`, several with spaces between, or `all`"
INTERNAL_TUNABLES = (
    "cutoff_writeback",
    "cutoff_writeback_sync",
    "copy_gc_enabled",
    "idle_max_writeback_rate",
)


def _pool(context: Context, _: object) -> Pool:
    return context.pool


def _image(context: Context, image: Image) -> Image:
    return image


def _has_cache(context: Context, _: object) -> bool:
    return context.pool.store is not None


def _pool_link(context: Context, _: object) -> str:
    return f"../../../fs/bcache/{context.pool.uuid}"


def _bucket_size(context: Context, _: object) -> str:
    return human(figures.store_of(context).bucket_bytes)


def _index_size(context: Context, _: object) -> str:
    store = figures.store_of(context)
    return human(memory_bytes(store.index.bucket_count, store.bucket_bytes) - MEMORY_AT_REST)


def _link(name: str, target: str, help: str = "") -> Link[Image]:
    return Link(name, help, lambda *_: target)


def _dev(help: str, number: Callable[[Context, Image | Cache], str | None]) -> File[Image | Cache]:
    return File("dev", help, number, present=lambda c, device: number(c, device) is not None)


def _stats(period: str) -> Table[Image | None]:
    """The subject is an image, or None for the whole pool."""

    def file(name: str, help: str, show: Callable[[Counts], object]) -> File[Image | None]:
        return File(name, help, lambda c, image: show(c.statistics.over(image, period)))

    return Table(
        file("cache_hits", "Reads that the cache served whole", lambda n: n.cache_hits),
        file("cache_misses", "Reads that it did not; a partial hit is a miss", lambda n: n.cache_misses),
        file("cache_hit_ratio", "Hits, in percent of hits and misses", lambda n: n.hit_percent),
        file("cache_bypass_hits", "Bypassing reads that the cache served", lambda n: n.cache_bypass_hits),
        file("cache_bypass_misses", "Other bypassing reads", lambda n: n.cache_bypass_misses),
        file(
            "cache_miss_collisions", "Fills that lost a race with a write", lambda n: n.cache_miss_collisions
        ),
        file("bypassed", "Size of the reads and writes that bypassed the cache", lambda n: human(n.bypassed)),
        file("cache_readaheads", "Reads of the backing device that read ahead", lambda n: n.cache_readaheads),
    )


STATS = {period: _stats(period) for period in PERIODS}
_STATS_FOLDERS = [
    Folder(f"stats_{period}", "Counts since the mount" if period == "total" else "Decaying counts", table)
    for period, table in STATS.items()
]
_CLEAR_STATS = File("clear_stats", "Zero `stats_total`", write=actions.clear_stats, takes=ANYTHING)
_BLOCK_SIZE: File[object] = File("block_size", "The unit of caching", lambda *_: human(BLOCK_BYTES))
_BUCKET_SIZE = File("bucket_size", "The unit of reuse", _bucket_size, present=_has_cache)
_TREE_DEPTH: File[object] = File("tree_depth", "Levels of the index: 1, as it is a hash table", lambda *_: 1)
_POOL_TUNABLES = {file.name: file for file in tunable_files(POOL_TUNABLES, _pool)}

BACKING: Table[Image] = Table(
    *tunable_files(DEVICE_TUNABLES, _image, live={"writeback_rate": lambda i: human(i.writeback.rate)}),
    *(_link(short, name) for short, name in SHORT_NAMES.items()),
    File(
        "state",
        "`no cache`, `clean`, `dirty`, or `inconsistent` if the device is not trusted",
        lambda c, i: i.state,
    ),
    File("dirty_data", "Size of the data that only the cache has", lambda c, i: human(i.dirty_bytes)),
    File("dirty_bytes", "The same, exact", lambda c, i: i.dirty_bytes),
    File("writeback_rate_debug", "The controller's terms", lambda c, i: figures.writeback_rate_debug(i)),
    File(
        "writeback_throttle_debug",
        "Whether writers are slowed, the ratio, the measured bandwidth and the time paused",
        lambda c, i: figures.writeback_throttle_debug(i),
    ),
    File("readahead_bytes", "Bytes read ahead", lambda c, i: i.volume.counts()["readahead_bytes"]),
    File(
        "readahead_used_bytes",
        "Of those, the bytes that were then asked for",
        lambda c, i: i.volume.counts()["readahead_used_bytes"],
    ),
    File(
        "readahead_wasted_bytes",
        "Those that were dropped unasked; the rest still wait in memory",
        lambda c, i: i.volume.readahead_wasted_bytes,
    ),
    File("io_errors", "Transfers of the backing device that failed", lambda c, i: i.backing.device.errors),
    File(
        "problems",
        "What is wrong and what to do, a line each, or `none`",
        lambda c, i: "\n".join(map(printable, i.problems())) or "none",
    ),
    File(
        "pinned",
        "The pinned ranges, a line each, or `none`",
        lambda c, i: "\n".join(format_range(*each) for each in pinned_ranges(i)) or "none",
    ),
    File(
        "running",
        "1 while the backing device is there; a start cannot be forced",
        lambda c, i: int(not i.backing.outage),
        actions.force_start,
        takes="nothing",
    ),
    File(
        "backing_dev_name",
        "Base name of the backing device",
        lambda c, i: printable(os.path.basename(i.location)),
    ),
    File("backing_dev_path", "Its path or URI, without credentials", lambda c, i: printable(i.location)),
    File("backing_dev_uuid", "A UUID that follows from its identity", lambda c, i: figures.backing_uuid(i)),
    *(STATS["total"].entries[name] for name in ("cache_hits", "cache_misses", "cache_hit_ratio")),
    *_STATS_FOLDERS,
    _CLEAR_STATS,
    File("drain", "Job: write home all that is dirty now", write=actions.drain, takes=MAY_DISCARD),
    File(
        "detach",
        "Job: drain, and stop caching; the image stays in use",
        write=actions.detach,
        takes=MAY_DISCARD,
    ),
    File("attach", "Cache a detached device again", write=actions.attach, takes="the pool's UUID, or 1"),
    File(
        "unregister",
        "Job: drain and remove the device, unless it is open",
        write=actions.unregister,
        takes=MAY_DISCARD,
    ),
    File("stop", "The same as `unregister`", write=actions.unregister, takes=MAY_DISCARD),
    File("grow", "Job: take on the backing device's new size", write=actions.grow, takes=ANYTHING),
    File("warm", "Job: load a range into the cache", write=actions.warm, takes=RANGES),
    File("pin", "Job: load a range, and keep it cached", write=actions.pin, takes=RANGES),
    File("unpin", "Job: release a pinned range", write=actions.unpin, takes=RANGES),
    File(
        "clear_flush_error",
        "Accept that a failed flush may have lost writes, so that fsync succeeds again",
        write=actions.clear_flush_error,
        takes=ANYTHING,
    ),
    fixed("io_error_limit", "0", "no count of errors stops a backing device"),
    fixed("io_disable", "0", "I/O cannot be switched off"),
    fixed(
        "stop_when_cache_set_failed",
        "auto",
        "only dirty data is missed when a cache fails",
        ("auto", "always"),
    ),
    Link("cache", "The pool's directory, while attached", _pool_link, lambda c, i: i.store is not None),
    Link("dev", "The image's directory in `block`", lambda c, i: f"../../bcache{i.number}"),
)


def _tuned_cache(context: Context, cache: Cache) -> TunedCache:
    return TunedCache(context.pool.caches, cache)


CACHE: Table[Cache] = Table(
    _POOL_TUNABLES["cache_replacement_policy"],
    File("state", "`active`, `joining`, `leaving`, `failed` or `lost`", lambda c, cache: cache.state),
    File("path", "Where the device is", lambda c, cache: printable(cache.location)),
    _BLOCK_SIZE,
    _BUCKET_SIZE,
    File("nbuckets", "Its buckets, the log's included", lambda c, cache: cache.member.buckets),
    File("priority_stats", "What its buckets hold, and their ages", figures.priority_stats),
    File("min_priority", "`lru`: the lowest priority of a bucket with data; else 0", figures.min_priority),
    _TREE_DEPTH,
    File(
        "written",
        "Size of the data written",
        lambda c, cache: human(figures.wear_since_clear(c, cache).written_bytes),
    ),
    File(
        "metadata_written",
        "Size of the log written",
        lambda c, cache: human(figures.wear_since_clear(c, cache).metadata_bytes),
    ),
    File("btree_written", "0, as there is no B-tree", lambda *_: human(0)),
    File("io_errors", "Transfers that failed", lambda c, cache: figures.wear_since_clear(c, cache).errors),
    File(
        "clear_stats",
        "Zero `written`, `metadata_written` and `io_errors`, and end the warning about its faults",
        write=actions.clear_cache_stats,
        takes=ANYTHING,
    ),
    File(
        "unregister", "Job: empty the device and remove it", write=actions.unregister_cache, takes=MAY_DISCARD
    ),
    *tunable_files(CACHE_TUNABLES, _tuned_cache),
    Link("set", "The pool's directory", _pool_link),
)

INTERNAL: Table[None] = Table(
    *(_POOL_TUNABLES[name] for name in INTERNAL_TUNABLES),
    File(
        "writeback_keys_done",
        "Blocks that writeback has made clean",
        lambda c, _: sum(i.cleaner.cleaned_blocks for i in c.pool.images.values()),
    ),
    File(
        "writeback_keys_failed",
        "Blocks that it wrote home in vain, as they were rewritten meanwhile",
        lambda c, _: sum(i.cleaner.rewritten_blocks for i in c.pool.images.values()),
    ),
    File("cache_read_races", "0, as no bucket is reused while it is being read", lambda *_: 0),
    File(
        "trigger_gc", "Does nothing: the figures are always current", write=actions.do_nothing, takes=ANYTHING
    ),
    fixed("io_disable", "0", "I/O cannot be switched off"),
)

POOL: Table[None] = Table(
    *(file for name, file in _POOL_TUNABLES.items() if name not in INTERNAL_TUNABLES),
    File(
        "cache_available_percent",
        "Buckets that hold neither dirty data nor the log",
        lambda c, _: figures.available_percent(c),
    ),
    File("dirty_data", "Size of all dirty data", lambda c, _: human(c.pool.figures().dirty_bytes)),
    _BLOCK_SIZE,
    _BUCKET_SIZE,
    _TREE_DEPTH,
    File("btree_cache_size", "RAM that the index needs when full", _index_size, present=_has_cache),
    File("status", "What `fusecache status --json` prints", lambda c, _: status(c)),
    File(
        "jobs",
        "Running and recent jobs, as JSON",
        lambda c, _: json.dumps([job.record() for job in c.jobs.listed()]),
    ),
    File("refusals", "The last 64 refused writes, as JSON", lambda c, _: json.dumps(list(c.refusals.recent))),
    File(
        "hit_ratio_curve",
        "Estimated hit ratio of an LRU cache of each size, for `fusecache advise`",
        lambda c, _: Curve.of(c.pool.sampler).text().removesuffix("\n"),
    ),
    File(
        "time_saved_curve",
        "Likewise, the share of a disk's time that it would save",
        lambda c, _: Curve.of(c.pool.sampler, by_time=True).text("time_saved").removesuffix("\n"),
    ),
    File("clear_hit_ratio_curve", "Start both estimates anew", write=actions.clear_curve, takes=ANYTHING),
    *_STATS_FOLDERS,
    _CLEAR_STATS,
    File("scrub", "Job: verify and repair all that is cached", write=actions.scrub, takes=ANYTHING),
    File("last_scrub", "Its figures, as JSON", lambda c, _: json.dumps(c.scrubbed.figures())),
    File(
        "unmirrored_bytes",
        "Dirty data that lacks a flushed second copy, while `dirty_copies` is 2",
        lambda c, _: c.pool.caches.unmirrored_bytes(),
    ),
    File("drain", "Job: drain all devices", write=actions.drain_all, takes=MAY_DISCARD),
    File(
        "cancel",
        "End `drain`, `warm`, `pin` and `scrub` jobs early",
        write=actions.cancel,
        takes="`all`, or `tag=WORD`",
    ),
    File(
        "unregister",
        "Job: detach all devices and remove all cache devices; the images stay in use",
        write=actions.unregister_pool,
        takes=MAY_DISCARD,
        present=_has_cache,
    ),
    File(
        "hand_back",
        "1 if the backing devices may be used bare after this mount ends, as `fusecache umount` sets it",
        lambda c, _: int(c.pool.handover.hands_back),
        actions.hand_back,
        takes="0 or 1",
    ),
    File("stop", "End the mount as SIGTERM does, keeping dirty data", write=actions.stop, takes=ANYTHING),
    File(
        "congested",
        "The size from which requests bypass a slow cache: one sector, or 0 while none does",
        lambda c, _: human(SECTOR_BYTES * c.pool.caches.are_congested),
    ),
    fixed("errors", "unregister", "a cache device that fails is taken out of use", ("unregister", "panic")),
    fixed("io_error_limit", str(MOST_ERRORS_IN_A_ROW), "so many errors in a row fail a cache device"),
    fixed("io_error_halflife", "0", "error counts do not decay"),
    fixed("journal_delay_ms", "1000", "the log is written once a second, and on every fsync"),
    Folder("internal", "Seldom needed", INTERNAL),
)

ROOT: Table[None] = Table(
    File("register_cache", "Add a formatted cache device", write=actions.register_cache, takes="`PATH`"),
    File(
        "register_dev",
        "Add a backing device, or give a missing one its new path",
        write=actions.register_dev,
        takes="`PATH`, `NAME PATH` or `UUID PATH`, then perhaps `mode=MODE`",
    ),
    File(
        "last_error",
        "Why the last write was refused, or the last job failed",
        lambda c, _: c.refusals.last,
        default="none",
    ),
    File("metrics", "Exact figures, in Prometheus's text format", lambda c, _: metrics(c)),
)

FS_BCACHE: Table[None] = Table(
    File(
        "register",
        "Add a cache device if it is one, or else a backing device",
        write=actions.register,
        takes="`PATH`",
    ),
    File(
        "register_quiet",
        "The same, with no error if it is in use",
        write=actions.register_quiet,
        takes="`PATH`",
    ),
)

_SIZE: File[Image] = File("size", "Size in sectors", lambda c, i: i.size_bytes // SECTOR_BYTES)
_DEV = _dev(
    "`major:minor` of the device, or of the disk under a file; absent if there is none",
    lambda c, of: c.mount.disk_number((of.backing if isinstance(of, Image) else of).device.inner),
)
_LOOP_DEV = _dev(
    "`major:minor` of the image's loop device, while it has one", lambda c, i: c.mount.loop_number(i.name)
)

BACKING_DISK: Table[Image] = Table(_SIZE, _DEV, Folder("bcache", "The backing device's directory", BACKING))
CACHE_DISK: Table[Cache] = Table(
    File("size", "Size in sectors", lambda c, cache: cache.device.size_bytes // SECTOR_BYTES),
    _DEV,
    Folder("bcache", "The cache device's directory", CACHE),
)
EXPORTED_DISK: Table[Image] = Table(
    _SIZE, _LOOP_DEV, Link("bcache", "The backing device's directory", lambda c, i: f"../{i.name}/bcache")
)
