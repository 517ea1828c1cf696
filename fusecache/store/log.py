"""Makes changes durable: batches of log pages, and the superblocks that point to them.

A commit writes one batch to every copy of the log and then flushes each cache device once. Only then may
the next batch be written. So at most one batch is ever in doubt, and recovery keeps or drops it whole.
A small fsync takes the shorter way of drafts.py.
"""

import errno
import os
from collections.abc import Callable
from typing import Any

import trio
from msgspec.structs import replace

from fusecache.devices.core import AwaitedIo, Buffer, Op, Waiter
from fusecache.store import geometry
from fusecache.store.cache import Cache, LogCopy, first_error
from fusecache.store.catalogue import Catalogue
from fusecache.store.drafts import Drafts, Sheet
from fusecache.store.geometry import BLOCK_BYTES, DRAFT_PLACES, MARK_OFFSET, SUPERBLOCK_OFFSETS
from fusecache.store.index import Index
from fusecache.store.mark import encode_mark
from fusecache.store.pages import make_batch, pages_for
from fusecache.store.superblock import Ring, Superblock, token_of, write_superblock
from fusecache.store.sweep import Sweep
from fusecache.turns import Turns

HURRY_PAGES = 256
MARK_DELAY_SECONDS = 0.004
WRITE_ATTEMPTS = 3
DEPARTED_REMEMBERED = 8


def _casualties(superblock: Superblock) -> set[tuple[int, str]]:
    return {(each.token, each.state) for each in superblock.members if each.state in ("failed", "lost")}


class Log:
    def __init__(
        self,
        superblock: Superblock,
        caches: dict[int, Cache],
        index: Index,
        catalogue: Catalogue,
        fail: Callable[[Cache, str], None],
    ) -> None:
        self.caches, self.index, self.catalogue, self._fail = caches, index, catalogue, fail
        self.head = superblock.log_start
        self.sweep = Sweep(self.head, self.head, 0)
        self.commits = 0
        self.durable_generation = 0  # every working member has it, by a write of this server
        self.coming_copies: list[LogCopy] = []
        self._turns = Turns()
        self.drafts = Drafts(index, catalogue, self._turns, fail)
        self._marks: dict[Cache, AwaitedIo] = {}
        self._take(superblock)

    def _take(self, superblock: Superblock) -> None:
        self.superblock, self.drafts.sheet = superblock, None
        self.spans = superblock.logged_spans()
        self.copies = [LogCopy.of(ring, superblock, self.caches) for ring in superblock.rings]
        self._slack_pages = geometry.sweep_slack_pages(superblock.logged_slots()) + DRAFT_PLACES
        self.index.tail.limit = geometry.tail_records(superblock.logged_slots())
        for member in superblock.members:
            self.caches[member.number].member = member

    @property
    def working(self) -> bool:
        return any(copy.cache.working for copy in self.copies)

    @property
    def has_work(self) -> bool:
        tail, catalogue = self.index.tail, self.catalogue
        is_behind = tail.committed < tail.head or catalogue.committed < catalogue.version
        return is_behind or bool(self.index.retired or self.drafts.records)

    def _require_working(self) -> None:
        if self.index.tail.stopped or not self.working:
            raise OSError(errno.EIO, "the cache has failed")

    async def commit(self) -> None:
        """Makes every change so far durable, sharing a batch with other callers."""
        tail, catalogue = self.index.tail, self.catalogue
        position, version = tail.head, catalogue.version
        self._require_working()
        while tail.committed < position or catalogue.committed < version:
            if self._turns.taken:
                await self._turns.ended()
            else:
                async with self._turns:
                    await self._write_batch(0)
        if self.index.retired and tail.committed == tail.head:
            self.index.release(self.index.retired)
            self.index.retired = []

    async def settle(self) -> None:
        """A commit that leaves nothing to the drafts alone."""
        await self.commit()
        if self.drafts.records:
            async with self._turns:
                await self._supersede_drafts()

    async def _supersede_drafts(self) -> None:
        if self.drafts.records:
            await self._write_batch(0)

    async def keep_marking(self) -> None:
        """A draft vouches for the one before it, so only the last of a run needs the mark."""
        while True:
            await self.drafts.unmarked.wait()
            written = -1
            while written != self.drafts.written:
                written = self.drafts.written
                await trio.sleep(MARK_DELAY_SECONDS)
            async with self._turns:
                if self.drafts.records and written == self.drafts.written and not self.index.tail.stopped:
                    await self._write_marks()

    async def checkpoint(self) -> None:
        """Hurries sweeps until the log holds nothing that was written before this call."""
        start = self.head
        while True:
            async with self._turns:
                await self._write_batch(HURRY_PAGES)
            if self.sweep.whole_from >= start:
                return
            await trio.lowlevel.checkpoint()

    async def move(self, rings: tuple[Ring, ...], coming: list[LogCopy], gone: set[int]) -> None:
        """Goes over to these rings, admits the joining members, and forgets the `gone` ones, which are empty.

        Batches go to the `coming` copies as well as the old ones, until they hold a whole sweep.
        """
        await self.checkpoint()
        try:
            async with self._turns:
                self.coming_copies, self.drafts.sheet = coming, None
            await self.checkpoint()
            async with self._turns:
                await self._supersede_drafts()
                if not all(self.caches[ring.member].working for ring in rings):
                    raise OSError(errno.EIO, "a cache device failed meanwhile")
                old = self.superblock
                left = [
                    each.token
                    for each in old.members
                    if each.number in gone and self.caches[each.number].present
                ]
                members = [each for each in old.members if each.number not in gone]
                await self._save(
                    rings=rings,
                    members=tuple(
                        replace(each, state="live") if each.state == "joining" else each for each in members
                    ),
                    departed=(*old.departed, *left)[-DEPARTED_REMEMBERED:],
                )
        finally:
            self.coming_copies = []

    async def _write_batch(self, hurry_pages: int) -> None:
        self._require_working()
        index, sweep, copies = self.index, self.sweep, self.copies + self.coming_copies
        position, version, retired = index.tail.head, self.catalogue.version, index.retired
        index.retired = []
        update = self.catalogue.take_update(whole=self.head == sweep.sweep_from)
        drafted, self.drafts.sheet = self.drafts.records, None
        records = drafted + index.tail.uncommitted()
        end = self.head + max(1, pages_for(len(update)) + pages_for(len(records)))
        ring_pages = min(copy.pages for copy in copies)
        runs = sweep.advance(index, self.spans, end, ring_pages // 2 - self._slack_pages, hurry_pages)
        pages = make_batch(index, update, records, len(drafted), runs, self.head, self._seed, sweep.state)
        end += len(runs)
        for copy in self.copies:
            if end - self.superblock.log_start > copy.pages - DRAFT_PLACES * bool(drafted):
                self._fail(copy.cache, "its log has no room left")

        await self.write_pages(copies, self.head, pages)
        await self.flush()
        self.head, self.drafts.records = end, b""
        if self._has_unrecorded_failure():
            # Recovery must know not to expect this batch's data on a device that has failed.
            await self._save()
        self._require_working()
        index.tail.committed, self.catalogue.committed = position, version
        index.release(retired)
        self.commits += 1
        await self._write_marks()
        if sweep.whole_from > self.superblock.log_start:
            await self._save()
        self.drafts.sheet = self._next_sheet()

    def _next_sheet(self) -> Sheet | None:
        """A sweep's first page has to be the catalogue, so it has no drafts."""
        if not self.superblock.has_drafts or self.coming_copies or self.head == self.sweep.sweep_from:
            return None
        start, working = self.superblock.log_start, [cache for cache in self.caches.values() if cache.working]
        if self._has_unrecorded_failure() or any(
            self.head >= min(each.draft_places(start)) for each in self.copies
        ):
            return None
        places = [
            (copy.cache, list(map(copy.offset_of, copy.draft_places(start))))
            for copy in self.copies
            if copy.cache.working
        ]
        return Sheet(self.head, self._seed, self.sweep.state, places, working)

    @property
    def _seed(self) -> int:
        return self.superblock.epochs[-1][1]

    async def write_pages(self, copies: list[LogCopy], number: int, pages: Buffer) -> None:
        count = pages.size // BLOCK_BYTES
        failed = [(copy, 0) for copy in copies if copy.cache.working]
        for _ in range(WRITE_ATTEMPTS):
            begun = [(copy, copy.begin(Op.WRITE, number, pages, 0, count)) for copy, _ in failed]
            failed = [(copy, error) for copy, transfers in begun if (error := await first_error(transfers))]
            if not failed:
                return
        for copy, error in failed:
            self._fail(copy.cache, f"a write to its log failed: {os.strerror(error)}")

    async def flush(self) -> None:
        """Flushes the cache devices that have unflushed writes."""
        waiters = {
            each: Waiter() for each in self.caches.values() if each.working and each.has_unflushed_writes
        }
        for cache, waiter in waiters.items():
            cache.flush(self._fail, waiter.wake)
        for waiter in waiters.values():
            await waiter.wait()

    async def _write_marks(self) -> None:
        """Nobody waits for a mark but the next one, which must not overtake it."""
        mark = encode_mark(self.head, len(self.drafts.records), self._seed)
        for cache in dict.fromkeys(copy.cache for copy in self.copies if copy.cache.working):
            if cache in self._marks:
                await first_error([self._marks[cache]])
            self._marks[cache] = cache.device.begin(Op.WRITE, MARK_OFFSET, BLOCK_BYTES, mark)
            cache.metadata_bytes += BLOCK_BYTES

    def next_epoch(self, first_records: bytes = b"") -> tuple[int, int]:
        """Its first page and its seed. Two starts that disagree on that page must not share a seed."""
        old = self.superblock
        return self.head, token_of(old.generation.to_bytes(8, "little") + first_records, old.token)

    async def save(self, **changes: Any) -> None:
        """Writes the superblocks, with these changes."""
        async with self._turns:
            await self._supersede_drafts()
            await first_error(list(self._marks.values()))
            self._marks.clear()
            await self._save(**changes)

    async def advance(self) -> None:
        """Makes every earlier copy of a cache device an old one, sharing the work with other callers.

        With several members it takes a second generation to tell each that the others have the first.
        """
        wanted = self.superblock.generation + min(len(self.caches), 2)
        while self.durable_generation < wanted:
            async with self._turns:
                if self.durable_generation < wanted:
                    await self._save()

    def _has_unrecorded_failure(self) -> bool:
        return any(cache.failure and cache.member.state == "live" for cache in self.caches.values())

    async def _save(self, **changes: Any) -> None:
        self._require_working()
        superblock, start = replace(self.superblock, **changes), self.sweep.whole_from
        epochs = superblock.epochs
        superblock = replace(
            superblock,
            generation=superblock.generation + 1,
            log_start=start,
            log_flushed=self.head,
            epochs=epochs[sum(first <= start for first, _ in epochs) - 1 :],
            members=tuple(
                replace(each, state="failed")
                if each.state == "live" and self.caches[each.number].failure
                else each
                for each in superblock.members
            ),
        )
        # Another save may have counted a loss while the caller waited for its turn.
        losses = max(superblock.losses, self.superblock.losses)
        is_loss = bool(_casualties(superblock) - _casualties(self.superblock))
        superblock = replace(
            superblock, losses=losses + is_loss, known_generations=self._known_generations(superblock)
        )
        # A device that has no superblock yet comes last: until then the others vouch for it.
        for member in sorted(superblock.members, key=lambda member: member.adopts is not None):
            cache = self.caches[member.number]
            if cache.working and (member.adopts is None or self.working):
                try:
                    cache.metadata_bytes += await write_superblock(
                        cache.device, superblock, member.token, cache.write_order
                    )
                    cache.generation = superblock.generation
                except OSError as error:
                    self._fail(cache, f"its superblock could not be written: {error.strerror}")
                cache.write_order, cache.damaged_superblocks = SUPERBLOCK_OFFSETS, 0
        self._take(
            replace(superblock, members=tuple(replace(each, adopts=None) for each in superblock.members))
        )
        self._require_working()
        if not self._has_unrecorded_failure():
            self.durable_generation = superblock.generation

    def _known_generations(self, superblock: Superblock) -> dict[int, int]:
        before = superblock.known_generations
        return {
            each.token: self.caches[each.number].generation or before.get(each.token, 0)
            for each in superblock.members
        }
