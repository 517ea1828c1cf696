"""Whether the data of the log's last batch has arrived. Nothing says that its flush ever ended."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fusecache.devices.core import AwaitedIo, Buffer, Op
from fusecache.store.cache import Cache, first_error
from fusecache.store.checksum import checksum
from fusecache.store.geometry import BLOCK_BYTES, data_offset
from fusecache.store.index import RECORD_FRESH, WORD_DIRTY, WORD_TWIN
from fusecache.store.pages import Kind, header_of, payload_of
from fusecache.store.superblock import Superblock
from fusecache.store.words import key_of

RECORD = np.dtype([("word", "<u8"), ("slot", "<u4"), ("checksum", "<u4")])
VERIFY_BLOCKS = 256


@dataclass
class Arrivals:
    complete: bool = True
    doubt: tuple[str, int] | None = None  # where dirty data could not be read, and the errno
    # Of a mirrored pool: the device, offset and data of each copy that only the other device has.
    missing: list[tuple[Cache, int, Buffer]] = field(default_factory=list)
    spoiled: list[int] = field(default_factory=list)  # and the slots of clean blocks that are not there


class _Copy(NamedTuple):
    slot: int
    word: int
    stored: int  # its checksum
    cache: Cache
    offset: int

    def is_in(self, read: AwaitedIo) -> bool:
        return not read.error and checksum(read.view(), key_of(self.word)) & 0xFFFFFFFF == self.stored


async def check_arrivals(batch: list[Buffer], superblock: Superblock, caches: Iterable[Cache]) -> Arrivals:
    """Either copy of a dirty block will do. In a mirrored pool, one device's damage must not cost a batch
    that was flushed, so a bad clean block counts only against itself.
    """
    arrivals, blocks = Arrivals(), _new_blocks(batch, superblock, caches)
    for at in range(0, len(blocks), VERIFY_BLOCKS):
        begun = [
            {
                copy: copy.cache.device.begin(Op.READ, copy.offset, BLOCK_BYTES, Buffer(BLOCK_BYTES))
                for copy in copies
            }
            for copies in blocks[at : at + VERIFY_BLOCKS]
        ]
        await first_error([read for reads in begun for read in reads.values()])
        for reads in begun:
            bad = [copy for copy, read in reads.items() if not copy.is_in(read)]
            if len(bad) < len(reads):
                good = next(read for copy, read in reads.items() if copy not in bad)
                arrivals.missing += [(copy.cache, copy.offset, Buffer.copy_of(good.view())) for copy in bad]
                continue
            is_dirty = bad[0].word & (WORD_DIRTY | WORD_TWIN)
            if all(read.error for read in reads.values()):
                arrivals.doubt = (bad[0].cache.location, reads[bad[0]].error) if is_dirty else arrivals.doubt
            elif is_dirty or not superblock.mirrored:
                return Arrivals(complete=False)
            else:
                arrivals.spoiled.append(bad[0].slot)
    return arrivals


def _new_blocks(batch: list[Buffer], superblock: Superblock, caches: Iterable[Cache]) -> list[list[_Copy]]:
    """The copies of each, on the devices whose flush the batch vouches for."""
    fresh, size = _fresh_slots(batch), superblock.bucket_blocks
    blocks: dict[int, list[_Copy]] = {}
    for cache in caches:
        if cache.present and cache.member.state != "failed":
            first, end = cache.buckets.start * size, cache.buckets.stop * size
            for slot in sorted(slot for slot in fresh if first <= slot < end):
                word, stored = fresh[slot]
                offset = data_offset(superblock.bucket_bytes) + (slot - first) * BLOCK_BYTES
                blocks.setdefault(key_of(word), []).append(_Copy(slot, word, stored, cache, offset))
    return list(blocks.values())


def _fresh_slots(batch: list[Buffer]) -> dict[int, tuple[int, int]]:
    """Word and checksum of the new blocks that are still cached at the end; other slots may be reused."""
    fresh: dict[int, tuple[int, int]] = {}
    for page in (page for page in batch if header_of(page, 0)["kind"] == Kind.JOURNAL):
        payload = payload_of(page, 0)[header_of(page, 0)["first_slot"] :]  # an earlier draft had the rest
        for word, slot, stored in np.frombuffer(payload, RECORD, len(payload) // RECORD.itemsize).tolist():
            if not word:
                fresh.pop(slot, None)
            elif word & RECORD_FRESH or slot in fresh:
                fresh[slot] = (word, stored)
    return fresh
