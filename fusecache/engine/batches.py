"""Chooses what to write back next: a few buckets, whose dirty blocks go home in one sweep of the disk."""

from collections.abc import Iterator

import numpy as np
import trio
from numpy.typing import NDArray

from fusecache.engine.ranges import Ranges
from fusecache.policy.base import BucketState
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import Index

BucketIds = NDArray[np.intp]
MOST_BATCH_BLOCKS = 1 << 18  # sorting more at once would hold up requests
MOST_BATCH_SECONDS = 20  # of writing
MOST_RUN_BLOCKS = 256


class Runs:
    """Ascending blocks, with neighbours merged."""

    def __init__(self, firsts: NDArray[np.int64], counts: NDArray[np.int64]) -> None:
        self._firsts, self._counts = firsts, counts
        self.blocks = int(counts.sum())

    @classmethod
    def of_blocks(cls, blocks: NDArray[np.int64]) -> "Runs":
        starts = np.flatnonzero(np.diff(blocks, prepend=-2) != 1)
        return cls(blocks[starts], np.diff(starts, append=len(blocks)))

    def touching(self, ranges: Ranges) -> "Runs":
        starts, lengths = np.array(list(ranges), np.int64).reshape(-1, 2).T
        begun = np.searchsorted(starts, (self._firsts + self._counts) * BLOCK_BYTES)
        ended = np.searchsorted(starts + lengths, self._firsts * BLOCK_BYTES, side="right")
        return Runs(self._firsts[begun > ended], self._counts[begun > ended])

    def __iter__(self) -> Iterator[tuple[int, int]]:
        """(first block, count), none longer than one write may be."""
        for first, count in zip(map(int, self._firsts), map(int, self._counts), strict=True):
            for at in range(0, count, MOST_RUN_BLOCKS):
                yield first + at, min(MOST_RUN_BLOCKS, count - at)


class Batch:
    """Its buckets come free late in the sweep, since each holds blocks from all over the disk."""

    def __init__(self, index: Index, buckets: BucketIds, runs: Runs) -> None:
        self.index, self.buckets, self.runs = index, buckets, runs
        self.has_open_bucket = bool((index.bucket_state[buckets] == BucketState.OPEN).any())
        self.done_blocks = 0
        self.ended = trio.Event()
        self._opened_at = index.bucket_opened_at[buckets]
        self._freed = 0

    @classmethod
    def of_buckets(cls, index: Index, device: int, buckets: BucketIds) -> "Batch":
        return cls(index, buckets, Runs.of_blocks(index.dirty_blocks(device, buckets)))

    def within(self, ranges: Ranges) -> "Batch":
        return Batch(self.index, self.still_dirty(), self.runs.touching(ranges))

    @property
    def buckets_per_block(self) -> float:
        return len(self.buckets) / max(self.runs.blocks, 1)

    @property
    def head_start(self) -> float:
        """How many more buckets would be free by now if they came free evenly."""
        return self.done_blocks * self.buckets_per_block - self._freed

    def still_dirty(self) -> BucketIds:
        same = self.index.bucket_opened_at[self.buckets] == self._opened_at
        dirty: BucketIds = self.buckets[same & (self.index.bucket_dirty[self.buckets] > 0)]
        return dirty

    def recount(self) -> None:
        self._freed = len(self.buckets) - len(self.still_dirty())


def choose_buckets(index: Index, candidates: BucketIds, most_buckets: int, most_blocks: int) -> BucketIds:
    """At least one, oldest and emptiest first: they come free for the fewest writes, and are the least
    likely to be rewritten. A bucket that is still being filled is taken only if there is no other.
    """
    closed = candidates[index.bucket_state[candidates] != BucketState.OPEN]
    if len(closed):
        candidates = closed
    age = index.buckets_opened + 1.0 - index.bucket_opened_at[candidates]
    cost = index.bucket_dirty[candidates] / age
    most_buckets = max(1, min(most_buckets, MOST_BATCH_BLOCKS // index.bucket_blocks))
    if len(candidates) > most_buckets:
        cheap = cost <= np.partition(cost, most_buckets - 1)[most_buckets - 1]
        candidates, cost = candidates[cheap], cost[cheap]
    best = candidates[np.argsort(cost, kind="stable")[:most_buckets]]
    return best[: 1 + np.searchsorted(np.cumsum(index.bucket_dirty[best]), most_blocks)]
