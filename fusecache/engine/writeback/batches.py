"""Chooses what to write back next: a few buckets, whose dirty blocks go home in one sweep of the disk."""

import numpy as np
import trio
from numpy.typing import NDArray

from fusecache.engine.ranges import Ranges
from fusecache.policy.base import BucketState
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import Index

Run = tuple[int, int]  # first block, count
BucketIds = NDArray[np.intp]
MOST_BATCH_BLOCKS = 1 << 17  # sorting more at once would hold up requests
MOST_BATCH_SECONDS = 20  # of writing
MOST_PARCEL_BLOCKS = 256


class Runs:
    """Ascending blocks, with neighbours merged."""

    def __init__(self, firsts: NDArray[np.int64], counts: NDArray[np.int64]) -> None:
        self.firsts, self.counts = firsts, counts
        self.blocks = int(counts.sum())

    @classmethod
    def of_blocks(cls, blocks: NDArray[np.int64]) -> "Runs":
        starts = np.flatnonzero(np.diff(blocks, prepend=-2) != 1)
        return cls(blocks[starts], np.diff(starts, append=len(blocks)))

    def touching(self, ranges: Ranges) -> "Runs":
        starts, lengths = np.array(list(ranges), np.int64).reshape(-1, 2).T
        begun = np.searchsorted(starts, (self.firsts + self.counts) * BLOCK_BYTES)
        ended = np.searchsorted(starts + lengths, self.firsts * BLOCK_BYTES, side="right")
        return Runs(self.firsts[begun > ended], self.counts[begun > ended])


class RunCursor:
    """Hands out runs in order, a parcel at a time. It is true while any are left."""

    def __init__(self, runs: Runs, backwards: bool = False) -> None:
        self._left = np.column_stack((runs.firsts, runs.counts))[:: -1 if backwards else 1]
        self.has_strayed = False  # it has handed out blocks beyond its runs

    def __bool__(self) -> bool:
        return len(self._left) > 0

    def take(self, most_runs: int, most_blocks: int = MOST_PARCEL_BLOCKS) -> list[Run]:
        """A run is cut only if it is too long for a parcel of its own."""
        parcel: list[Run] = []
        for first, count in self._left[: min(most_runs, most_blocks)].tolist():
            if count > most_blocks:
                break
            parcel.append((first, count))
            most_blocks -= count
        if not parcel:
            self._left[0] = first + most_blocks, count - most_blocks
            return [(first, most_blocks)]
        self.skip(len(parcel))
        return parcel

    def skip(self, runs: int) -> None:
        self._left = self._left[runs:]

    def rest(self) -> list[Run]:
        return [(first, count) for first, count in self._left.tolist()]


class Batch:
    """Its buckets come free late in the sweep, since each holds blocks from all over the disk."""

    def __init__(self, index: Index, buckets: BucketIds, runs: Runs) -> None:
        self.index, self.buckets, self.runs = index, buckets, runs
        self.has_open_bucket = bool((index.bucket_state[buckets] == BucketState.OPEN).any())
        self.done_blocks = 0
        self.ended = trio.Event()
        self._opened_at = index.bucket_opened_at[buckets]
        self._freed = 0
        # Of any device: a pool with many of them for its size lets them share buckets.
        self.held_blocks = max(int(index.bucket_dirty[buckets].sum()), runs.blocks, 1)

    @classmethod
    def of_buckets(cls, index: Index, device: int, buckets: BucketIds) -> "Batch":
        return cls(index, buckets, Runs.of_blocks(index.dirty_blocks(device, buckets)))

    def within(self, ranges: Ranges) -> "Batch":
        return Batch(self.index, self.still_dirty(), self.runs.touching(ranges))

    @property
    def buckets_per_block(self) -> float:
        return len(self.buckets) / self.held_blocks

    @property
    def head_start(self) -> float:
        """How many more buckets would be free by now if they came free evenly."""
        return self.done_blocks * self.buckets_per_block - self._freed * self.runs.blocks / self.held_blocks

    def still_dirty(self) -> BucketIds:
        same = self.index.bucket_opened_at[self.buckets] == self._opened_at
        dirty: BucketIds = self.buckets[same & (self.index.bucket_dirty[self.buckets] > 0)]
        return dirty

    def recount(self) -> None:
        self._freed = len(self.buckets) - len(self.still_dirty())


def choose_batch(
    index: Index, device: int, candidates: BucketIds, most_buckets: int, most_blocks: int
) -> Batch | None:
    """Of buckets that other devices share, it takes more to make a batch that is worth its flush."""
    wanted = 0
    while len(candidates):
        batch = Batch.of_buckets(index, device, _best_buckets(index, candidates, most_buckets, most_blocks))
        wanted = wanted or batch.held_blocks
        cut_short = len(batch.buckets) >= most_buckets or batch.held_blocks >= most_blocks
        if 2 * batch.runs.blocks < wanted and cut_short:
            most_buckets, most_blocks = 8 * most_buckets, 8 * most_blocks
        elif batch.runs.blocks:
            return batch
        else:
            candidates = np.setdiff1d(candidates, batch.buckets, assume_unique=True)
    return None


def _best_buckets(index: Index, candidates: BucketIds, most_buckets: int, most_blocks: int) -> BucketIds:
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
