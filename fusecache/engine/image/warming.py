"""Loading a range into the cache on request, and pinning it there."""

import errno
from functools import partial

import trio

from fusecache.devices.core import Op
from fusecache.engine.image.image import Image
from fusecache.engine.ranges import Ranges
from fusecache.engine.volume.holding import holding
from fusecache.engine.volume.request import AwaitedRequest, Origin
from fusecache.engine.volume.router import Mode
from fusecache.errors import FusecacheError
from fusecache.store.catalogue import MOST_PINS, BackingRecord
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import WORD_PINNED
from fusecache.store.recovery import Progress
from fusecache.store.store import Slots, Store
from fusecache.units import format_range, format_size

READERS = 4
ATTEMPTS = 4
UNPINNED_BUCKETS = 16


def pinnable_blocks(data_buckets: int, bucket_blocks: int) -> int:
    """Three quarters of the room for data, and never its last few buckets."""
    return max(0, min(data_buckets * 3 // 4, data_buckets - UNPINNED_BUCKETS)) * bucket_blocks


def pinned_blocks(*records: BackingRecord) -> int:
    return sum(end - first for record in records for first, end in record.pins)


def pinned_ranges(image: Image) -> Ranges:
    ranges = Ranges((first * BLOCK_BYTES, (end - first) * BLOCK_BYTES) for first, end in image.record.pins)
    ranges.remove(image.size_bytes, BLOCK_BYTES)
    return ranges


def _pins_after(image: Image, first: int, end: int, pinned: bool) -> tuple[tuple[int, int], ...]:
    blocks = Ranges((low, high - low) for low, high in image.record.pins)
    (blocks.add if pinned else blocks.remove)(first, end - first)
    if len(blocks) > MOST_PINS:
        raise FusecacheError(
            f"an image can have {MOST_PINS} pinned ranges; join or release some", errno.ENOSPC
        )
    return tuple((low, low + count) for low, count in blocks)


def _blocks_of(image: Image, start: int, length: int | None) -> tuple[int, int]:
    end = image.size_bytes if length is None else start + length
    if not start < end <= image.size_bytes:
        asked = f"from byte {start} on" if length is None else format_range(start, length)
        raise FusecacheError(
            f"the range {asked} is empty or lies outside {image.name}, which has "
            f"{format_size(image.size_bytes)}"
        )
    return start // BLOCK_BYTES, -(-end // BLOCK_BYTES)


def blocks_to_warm(image: Image, start: int, length: int | None, pin: bool) -> tuple[Store, int, int]:
    """Raises what `warm` would refuse at once."""
    store = image.store
    if store is None or store.failed or image.volume.mode == Mode.NONE:
        raise FusecacheError(f"{image.name} is not being cached; attach it, in a mode other than none")
    first, end = _blocks_of(image, start, length)
    index = store.index
    others = pinned_blocks(*store.catalogue.backings.values()) - pinned_blocks(image.record)
    if pin:
        own = sum(high - low for low, high in _pins_after(image, first, end, True))
        most = pinnable_blocks(index.data_buckets, index.bucket_blocks)
        if others + own > most:
            raise FusecacheError(
                f"that would pin {format_size((others + own) * BLOCK_BYTES)} and leave the cache too little "
                f"room; at most {format_size(most * BLOCK_BYTES)} can be pinned, so choose a smaller range",
                errno.ENOSPC,
            )
    elif end - first > (room := index.data_buckets * index.bucket_blocks - others):
        raise FusecacheError(
            f"{format_size((end - first) * BLOCK_BYTES)} does not fit into the cache, which has room for "
            f"{format_size(room * BLOCK_BYTES)}; choose a smaller range",
            errno.ENOSPC,
        )
    return store, first, end


async def warm(
    image: Image,
    start: int = 0,
    length: int | None = None,
    *,
    pin: bool = False,
    progress: Progress | None = None,
) -> None:
    async with image.changes:
        store, first, end = blocks_to_warm(image, start, length, pin)
        if pin:
            image.entry.amend(pins=_pins_after(image, first, end, True))
            image.configure()
            await _flag(image, store, first, end, True)
    await _load_range(image, store, first, end, progress)


def lacks_pinned_blocks(image: Image) -> bool:
    if not image.record.pins or image.volume.mode == Mode.NONE or image.store is None:
        return False
    return image.cached.count("pinned_blocks") < pinned_blocks(image.record)


async def restore_pins(image: Image) -> None:
    """Loads the pinned blocks that a crash, damage or a write past the cache has dropped."""
    for first, end in image.record.pins:
        async with image.changes:
            if (store := image.store) is None or (first, end) not in image.record.pins:
                return
            await image.cached.visit(first, end, partial(_set_pinned, store, True))
        await _load_range(image, store, first, end, None)


async def _load_range(image: Image, store: Store, first: int, end: int, progress: Progress | None) -> None:
    step = store.index.most_blocks
    starts, done = iter(range(first, end, step)), 0
    failures: list[OSError] = []

    async def load() -> None:
        nonlocal done
        for block in starts:
            await trio.lowlevel.checkpoint()
            count = min(step, end - block)
            try:
                if 0 in store.index.flagged(image.volume.device_id, [(block, block + count)], WORD_PINNED)[1]:
                    await _load(image, block, count)
            except OSError as error:
                failures.append(error)
            if failures:
                return
            done += count
            if progress:
                progress(done * BLOCK_BYTES, (end - first) * BLOCK_BYTES)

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


async def _flag(image: Image, store: Store, first: int, end: int, pinned: bool) -> None:
    """Blocks on their way into the cache carry the old flag, so they land or are cancelled first."""
    async with holding(image.volume.writers, first, end):
        image.volume.cancel_fills(first, end)
    with trio.CancelScope(shield=True):
        await image.cached.visit(first, end, partial(_set_pinned, store, pinned))


def _set_pinned(store: Store, pinned: bool, slots: Slots) -> None:
    store.index.set_flag(slots, WORD_PINNED, pinned)


async def unpin(image: Image, start: int = 0, length: int | None = None) -> None:
    async with image.changes:
        first, end = _blocks_of(image, start, length)
        pins = _pins_after(image, first, end, False)
        image.volume.set_pins(pins)
        if store := image.store:
            await _flag(image, store, first, end, False)
        image.entry.amend(pins=pins)
        image.configure()
        await image.caches.save_if_possible()
