"""Loading ranges into the cache on request, and pinning them there."""

import errno
from collections.abc import Sequence
from functools import partial

import trio
from msgspec.structs import replace

from fusecache.devices.core import Op
from fusecache.engine.image.image import Image
from fusecache.engine.ranges import Ranges
from fusecache.engine.volume.holding import holding
from fusecache.engine.volume.request import AwaitedRequest, Origin
from fusecache.engine.volume.router import Mode
from fusecache.errors import FusecacheError
from fusecache.store.catalogue import FIRST_PINS, MOST_PINS, BackingRecord, Pins, pin_fields
from fusecache.store.geometry import BLOCK_BYTES, catalogue_pages
from fusecache.store.index import WORD_PINNED
from fusecache.store.recovery import Progress
from fusecache.store.store import Slots, Store
from fusecache.units import format_range, format_size

Span = tuple[int, int | None]  # a start and a length in bytes; None reaches to the end
ALL = ((0, None),)
READERS = 4
ATTEMPTS = 4
UNPINNED_BUCKETS = 16


def pinnable_blocks(data_buckets: int, bucket_blocks: int) -> int:
    """Three quarters of the room for data, and never its last few buckets."""
    return max(0, min(data_buckets * 3 // 4, data_buckets - UNPINNED_BUCKETS)) * bucket_blocks


def pinned_blocks(*records: BackingRecord) -> int:
    return sum(_count(record.all_pins) for record in records)


def pinned_ranges(image: Image) -> Ranges:
    ranges = Ranges(
        (first * BLOCK_BYTES, (end - first) * BLOCK_BYTES) for first, end in image.record.all_pins
    )
    ranges.remove(image.size_bytes, BLOCK_BYTES)
    return ranges


def _merged(blocks: Ranges) -> Pins:
    return tuple((first, first + count) for first, count in blocks)


def _count(runs: Pins) -> int:
    return sum(end - first for first, end in runs)


def _pins_after(image: Image, runs: Pins, pinned: bool) -> Pins:
    blocks = Ranges((first, end - first) for first, end in image.record.all_pins)
    for first, end in runs:
        (blocks.add if pinned else blocks.remove)(first, end - first)
    pins = _merged(blocks)
    if len(pins) > MOST_PINS:
        raise FusecacheError(
            f"an image can have {MOST_PINS} pinned ranges, not {len(pins)}; join or release some",
            errno.ENOSPC,
        )
    if image.store and len(pins) > max(FIRST_PINS, len(image.record.all_pins)):
        room = catalogue_pages(image.store.superblock.logged_slots()) * BLOCK_BYTES * 3 // 4
        added = replace(image.record, **pin_fields(pins[len(image.record.all_pins) :]))
        if image.caches.catalogue.greatest_size([added]) > room:
            raise FusecacheError(
                f"this cache has no room to list {len(pins)} pinned ranges; join or release some",
                errno.ENOSPC,
            )
    return pins


def _runs_of(image: Image, spans: Sequence[Span]) -> Pins:
    blocks = Ranges()
    for start, length in spans:
        end = image.size_bytes if length is None else start + length
        if not start < end <= image.size_bytes:
            asked = f"from byte {start} on" if length is None else format_range(start, length)
            raise FusecacheError(
                f"the range {asked} is empty or lies outside {image.name}, which has "
                f"{format_size(image.size_bytes)}"
            )
        blocks.add(start // BLOCK_BYTES, -(-end // BLOCK_BYTES) - start // BLOCK_BYTES)
    return _merged(blocks)


def blocks_to_warm(image: Image, spans: Sequence[Span], pin: bool) -> tuple[Store, Pins]:
    """Raises what `warm` would refuse at once."""
    store = image.store
    if store is None or store.failed or image.volume.mode == Mode.NONE:
        raise FusecacheError(f"{image.name} is not being cached; attach it, in a mode other than none")
    runs, index = _runs_of(image, spans), store.index
    others = pinned_blocks(*store.catalogue.backings.values()) - pinned_blocks(image.record)
    if pin:
        own = _count(_pins_after(image, runs, True))
        most = pinnable_blocks(index.data_buckets, index.bucket_blocks)
        if others + own > most:
            raise FusecacheError(
                f"that would pin {format_size((others + own) * BLOCK_BYTES)} and leave the cache too little "
                f"room; at most {format_size(most * BLOCK_BYTES)} can be pinned, so choose a smaller range",
                errno.ENOSPC,
            )
    elif _count(runs) > (room := index.data_buckets * index.bucket_blocks - others):
        raise FusecacheError(
            f"{format_size(_count(runs) * BLOCK_BYTES)} does not fit into the cache, which has room for "
            f"{format_size(room * BLOCK_BYTES)}; choose a smaller range",
            errno.ENOSPC,
        )
    return store, runs


async def warm(
    image: Image, spans: Sequence[Span] = ALL, *, pin: bool = False, progress: Progress | None = None
) -> None:
    async with image.changes:
        store, runs = blocks_to_warm(image, spans, pin)
        if pin:
            image.entry.amend(**pin_fields(_pins_after(image, runs, True)))
            image.configure()
            await _flag(image, store, runs, True)
    await _load_runs(image, store, runs, progress)


def lacks_pinned_blocks(image: Image) -> bool:
    if not image.record.pins or image.volume.mode == Mode.NONE or image.store is None:
        return False
    return image.cached.count("pinned_blocks") < pinned_blocks(image.record)


async def restore_pins(image: Image) -> None:
    """Loads the pinned blocks that a crash, damage or a write past the cache has dropped."""
    async with image.changes:
        if (store := image.store) is None:
            return
        pins = image.record.all_pins
        for first, end in pins:
            await image.cached.visit(first, end, partial(_set_pinned, store, True))
    await _load_runs(image, store, pins, None)


async def _load_runs(image: Image, store: Store, runs: Pins, progress: Progress | None) -> None:
    step, done, total = store.index.most_blocks, 0, _count(runs)
    pieces = ((block, min(step, end - block)) for first, end in runs for block in range(first, end, step))
    failures: list[OSError] = []

    async def load() -> None:
        nonlocal done
        for block, count in pieces:
            await trio.lowlevel.checkpoint()
            try:
                if 0 in store.index.flagged(image.volume.device_id, [(block, block + count)], WORD_PINNED)[1]:
                    await _load(image, block, count)
            except OSError as error:
                failures.append(error)
            if failures:
                return
            done += count
            if progress:
                progress(done * BLOCK_BYTES, total * BLOCK_BYTES)

    async with trio.open_nursery() as nursery:
        for _ in range(READERS):
            nursery.start_soon(load)
    if failures:
        cause = image.backing.absence or image.backing.failure or failures[0].strerror
        raise FusecacheError(f"cannot warm {image.name}: {cause}; see `fusecache status`", errno.EIO)
    await image.caches.save_if_possible()


async def _load(image: Image, block: int, count: int) -> None:
    """Tries again if a write to the backing device got in the way of the fill."""
    for _ in range(ATTEMPTS):
        collisions = image.volume.counts()["cache_miss_collisions"]
        await image.io.run(AwaitedRequest(Op.READ, block * BLOCK_BYTES, count * BLOCK_BYTES), Origin.WARM)
        if image.volume.counts()["cache_miss_collisions"] == collisions:
            return


async def _flag(image: Image, store: Store, runs: Pins, pinned: bool) -> None:
    """Blocks on their way into the cache carry the old flag, so they land or are cancelled first."""
    with trio.CancelScope(shield=True):
        for first, end in runs:
            async with holding(image.volume.writers, first, end):
                image.volume.cancel_fills(first, end)
            await image.cached.visit(first, end, partial(_set_pinned, store, pinned))


def _set_pinned(store: Store, pinned: bool, slots: Slots) -> None:
    store.index.set_flag(slots, WORD_PINNED, pinned)


async def unpin(image: Image, spans: Sequence[Span] = ALL) -> None:
    async with image.changes:
        runs = _runs_of(image, spans)
        pins = _pins_after(image, runs, False)
        image.volume.set_pins(pins)
        if store := image.store:
            await _flag(image, store, runs, False)
        image.entry.amend(**pin_fields(pins))
        image.configure()
        await image.caches.save_if_possible()
