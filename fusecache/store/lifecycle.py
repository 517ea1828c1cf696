"""A store's start and its clean stop.

`load` only reads. Nothing is written before `activate`, so that a start can still be refused.
"""

import errno
import logging
import os

import numpy as np
import trio
from msgspec.structs import replace

from fusecache.devices.core import Op
from fusecache.store import geometry, twins
from fusecache.store.cache import Cache, first_error
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import NOWHERE, WORD_DIRTY
from fusecache.store.pages import replay_records
from fusecache.store.recovery import DamagedLogError, Progress, Recovery
from fusecache.store.store import VISIT_SLOTS, Store
from fusecache.store.superblock import Member, remembered
from fusecache.store.transfer import Fetch

logger = logging.getLogger("fusecache")

READ_BACK_SLOTS = 2048
ADOPT_SLOTS = 1 << 17
MOST_EPOCHS = 32


async def load(
    store: Store, *, takeover: bool = False, accept_unreadable: bool = False, progress: Progress | None = None
) -> None:
    """On a `takeover` no power was lost, and the tail holds what the last server had not yet logged.

    With `accept_unreadable`, dirty blocks of the last batch that cannot be read count as damaged.
    """
    try:
        if store.index.checksummed:
            recovery = Recovery(store.log, progress, accept_unreadable)
            store.recovered = await recovery.run(data_arrived=takeover)
        replay_records(store.index, store.tail.uncommitted())
        await _adopt_slots(store)
    except ValueError as error:
        raise DamagedLogError(store.location, str(error)) from error
    store.restock()


async def find_dropped_writes(store: Store) -> list[Cache]:
    """The devices that lack new dirty data of the tail. A server may have died over a failed flush."""
    index, found = store.index, set[int]()
    slots = store.unflushed_slots(twins.EITHER_COPY)
    for at in range(0, len(slots), READ_BACK_SLOTS):
        fetch = Fetch(index, slots[at : at + READ_BACK_SLOTS], spurns_twins=True)
        await fetch.wait()
        found.update(slot for _, slot, _, code in fetch.failures() if code == errno.EBADMSG)
    return list(dict.fromkeys(map(store.cache_of, sorted(found))))


async def _adopt_slots(store: Store) -> None:
    index, size = store.index, store.index.bucket_blocks
    device_blocks = np.zeros(geometry.MAX_BACKINGS, np.uint64)
    for device, record in store.catalogue.backings.items():
        device_blocks[device] = -(-record.size_bytes // BLOCK_BYTES) if record.attached else 0
    caches = sorted(store.caches.values(), key=lambda cache: cache.member.first_bucket)
    gaps_from = [0, *(cache.buckets.stop * size for cache in caches)]
    for cache, passed in sorted(zip(caches, gaps_from, strict=False), key=lambda each: not each[0].present):
        first, end = cache.buckets.start * size, cache.buckets.stop * size
        for start in range(passed, end, ADOPT_SLOTS):
            if start > passed:
                await trio.lowlevel.checkpoint()
            stop = min(start + ADOPT_SLOTS, end)
            stray = index.slot_words[start : min(stop, first)].any()
            if stray or index.adopt(max(start, first), stop, device_blocks, not cache.present) >= 0:
                raise ValueError(f"it lists a block that cannot be on {cache.name}")
    for slots, others in twins.copies_in_steps(index, np.flatnonzero(index.bucket_twins)):
        others = others[twins.are_twins(index, slots)]
        if (others == NOWHERE).any() or not (index.slot_words[others] & np.uint64(WORD_DIRTY)).all():
            raise ValueError("it lists a second copy of a block that is not dirty")
        await trio.lowlevel.checkpoint()
    if any(index.bucket_live[store.buckets_of(copy)].any() for copy in store.log.copies):
        raise ValueError("it lists a block inside itself")


async def activate(store: Store, known_losses: int = 0, known_generation: int = 0) -> None:
    """Settles what recovery found, so that another crash finds the same, and opens an epoch.

    Counting on from `known_losses` outranks a missing device that had gone on without these, and
    from `known_generation` a newer copy of these.
    """
    log = store.log
    await _complete_twins(store)
    for number, page in store.recovered.rewrites.items():
        await log.write_pages(log.copies, number, page)
    if mended := sum(number < store.recovered.flushed for number in store.recovered.rewrites):
        logger.warning("repaired %d damaged pages of the log from its other copy", mended)
    store.recovered.rewrites.clear()
    for cache in store.caches.values():
        if cache.damaged_superblocks:
            logger.info("%s: rewriting a superblock from its other copy", cache.name)
    await log.flush()
    store.is_settled = True
    generation = max(store.superblock.generation, known_generation)
    epoch = store.recovered.epoch or log.next_epoch()
    await log.save(
        epochs=(*(each for each in store.superblock.epochs if each[0] < epoch[0]), epoch),
        has_drafts=store.index.checksummed,
        members=_members(store, mended=False),
        losses=known_losses,
        generation=generation,
    )
    await _tell_generations(store)
    await log.commit()
    await _drop_spoiled(store)
    await store.shed_doubted_copies()
    if len(store.superblock.epochs) > MOST_EPOCHS or _members(store, mended=True) != store.superblock.members:
        await log.checkpoint()
        await log.save(members=_members(store, mended=True))


async def _complete_twins(store: Store) -> None:
    """In place, and before the batch is settled: until then its block's older copies still count."""
    copies, store.recovered.arrivals.missing = store.recovered.arrivals.missing, []
    begun = [
        (cache, cache.device.begin(Op.WRITE, at, BLOCK_BYTES, data))
        for cache, at, data in copies
        if cache.working
    ]
    for cache, write in begun:
        if error := await first_error([write]):
            store.fail(cache, f"a write failed: {os.strerror(error)}")


async def _drop_spoiled(store: Store) -> None:
    slots = np.array(store.recovered.arrivals.spoiled, np.uint32)
    for at in range(0, len(slots), VISIT_SLOTS):
        await store.room(len(slots[at : at + VISIT_SLOTS]))
        store.index.drop_slots(slots[at : at + VISIT_SLOTS], WORD_DIRTY)


def _members(store: Store, mended: bool) -> tuple[Member, ...]:
    """The members as they were found. One that had failed is live again once its log has no gaps."""
    members = []
    for cache in store.caches.values():
        member = cache.member
        if not cache.present:
            member = replace(member, state="lost" if member.state != "joining" else "joining")
        elif mended and cache.working and member.state == "failed":
            member = replace(member, state="live")
        members.append(replace(member, location=remembered(cache.location)))
    return tuple(members)


async def stop(store: Store) -> None:
    """Ends with a checkpoint, which keeps what the policy has learnt and shortens the next start."""
    if store.superblock.logged_slots() <= 1 << 24:
        await store.log.checkpoint()
    await store.log.commit()
    await store.log.save(has_drafts=False)
    await _tell_generations(store)


async def _tell_generations(store: Store) -> None:
    """Lets each member know that the others have the generation just saved."""
    if len(store.caches) > 1:
        await store.log.save()
