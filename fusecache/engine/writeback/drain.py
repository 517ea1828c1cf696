"""A drain: every block that is dirty at its start goes home, whatever is read or written meanwhile."""

from collections.abc import Callable

import numpy as np
import trio

from fusecache.engine.writeback.batches import MOST_BATCH_BLOCKS, Batch
from fusecache.engine.writeback.cleaner import DEVICE_GONE, CleaningError
from fusecache.engine.writeback.queue import WritebackQueue
from fusecache.engine.writeback.stripes import Stripes
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import Index
from fusecache.store.recovery import Progress

RETRY_SECONDS = (0.1, 0.5)


async def drain(
    index: Index, device: int, queue: WritebackQueue, stripes: Stripes, progress: Progress | None
) -> CleaningError | None:
    """Tries all of it, and what failed twice more. Returns what still fails."""
    batches = await _dirty_now(index, device)
    done, total = 0, sum(batch.runs.blocks for batch in batches)

    def advance(blocks: int) -> None:
        nonlocal done
        done = min(done + blocks, total)
        if progress:
            progress(done * BLOCK_BYTES, total * BLOCK_BYTES)

    failure = await _send(queue, stripes, batches, advance)
    for pause in RETRY_SECONDS:
        if failure is None or failure.errno in DEVICE_GONE:
            break
        await trio.sleep(pause)
        failure = await _send(queue, stripes, [batch.within(failure.ranges) for batch in batches], advance)
    return failure


async def _dirty_now(index: Index, device: int) -> list[Batch]:
    """The list is of blocks, not of buckets: a block that is rewritten or packed moves to another."""
    began = index.tail.head
    buckets = index.dirty_buckets(device)
    buckets = buckets[np.argsort(index.bucket_opened_at[buckets], kind="stable")]
    step, batches = MOST_BATCH_BLOCKS // index.bucket_blocks, []
    index.scanning(device, +1)  # or a twin that takes its block's place would be missed
    try:
        for at in range(0, len(buckets), step):
            if at:
                await trio.lowlevel.checkpoint()
            batches.append(Batch.of_buckets(index, device, buckets[at : at + step]))
    finally:
        index.scanning(device, -1)
    buckets = index.dirty_buckets(device)
    moved_to = buckets[index.bucket_dirtied_at[buckets] > began]
    return [*batches, Batch.of_buckets(index, device, moved_to)]


async def _send(
    queue: WritebackQueue, stripes: Stripes, batches: list[Batch], advance: Callable[[int], None]
) -> CleaningError | None:
    """Once the whole device is out of reach, the rest is listed as failed without a try."""
    failure = None
    for batch in (each for each in batches if each.runs.blocks):
        async with queue.writing(batch, failure) as writes:
            cursor = stripes.cursor(batch.runs)
            while cursor and not writes.device_gone:
                advance(queue.send(writes, cursor.take(await queue.room(hurried=True))))
            writes.give_up(cursor.rest())
        failure = writes.failure
    return failure
