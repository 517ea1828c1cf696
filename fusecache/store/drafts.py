"""The commit of a small fsync: one page to each copy of the log and one flush, with no task.

A draft is the log's next page, still unfinished. Each one repeats the records of the last and adds the new
ones, and they take turns in two places at the far end of the ring's free room. So they use none of the ring
up, and owe it no share of the table. The next batch supersedes them.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from fusecache.devices.core import CallbackIo, Op
from fusecache.store.cache import Cache
from fusecache.store.catalogue import Catalogue
from fusecache.store.geometry import BLOCK_BYTES, RECORD_BYTES, RECORDS_PER_PAGE
from fusecache.store.index import Index
from fusecache.store.pages import make_draft
from fusecache.turns import Bell, Turns


@dataclass(frozen=True)
class Sheet:
    """What the drafts of one page say of the log, and where they go."""

    number: int
    seed: int
    sweep: tuple[int, int, int]
    places: list[tuple[Cache, list[int]]]  # the two offsets of each copy
    caches: list[Cache]  # those that work


class Drafts:
    """It shares `turns` with the batches. Whatever it cannot commit, for any reason, is left to those."""

    def __init__(
        self, index: Index, catalogue: Catalogue, turns: Turns, fail: Callable[[Cache, str], None]
    ) -> None:
        self._index, self._tail, self._catalogue = index, index.tail, catalogue
        self._turns, self._fail = turns, fail
        self.sheet: Sheet | None = None  # without one, the next commit must be a batch
        self.records = b""  # that only drafts hold
        self.written = 0
        self.unmarked = Bell()
        self._waiting: deque[tuple[int, Callable[[bool], None]]] = deque()
        self._is_serving = False
        # The draft under way:
        self._coming, self._position = b"", 0
        self._retired: list[int] = []
        self._pending, self._is_spoilt = 0, False
        turns.on_free = self._serve

    def commit(self, position: int, done: Callable[[bool], None]) -> None:
        """Calls `done` with whether the tail is durable up to there, perhaps before it returns."""
        self._waiting.append((position, done))
        self._serve()

    def _serve(self) -> None:
        if self._is_serving:
            return
        self._is_serving, waiting, tail = True, self._waiting, self._tail
        try:
            while waiting:
                if waiting[0][0] <= tail.committed:
                    waiting.popleft()[1](True)
                elif self._turns.taken:
                    break
                elif self.sheet and self._fits():
                    self._write(self.sheet)
                else:
                    waiting.popleft()[1](False)
        finally:
            self._is_serving = False

    def _fits(self) -> bool:
        tail, catalogue = self._tail, self._catalogue
        count = len(self.records) // RECORD_BYTES + tail.head - tail.committed
        return count <= RECORDS_PER_PAGE and catalogue.committed == catalogue.version and self._is_whole()

    def _is_whole(self) -> bool:
        """A batch has to record a device's failure."""
        if self.sheet is None or self._tail.stopped:
            return False
        return not any([cache.failure for cache in self.sheet.caches])  # noqa: C419 (a list is faster)

    def _write(self, sheet: Sheet) -> None:
        self._turns.taken = True
        self._position, self._coming = self._tail.head, self.records + self._tail.uncommitted()
        self._retired, self._index.retired = self._index.retired, []
        page = make_draft(self._coming, len(self.records), sheet.number, sheet.seed, sheet.sweep)
        self._pending, self._is_spoilt = len(sheet.places), False
        place = self.written % 2
        for cache, offsets in sheet.places:
            cache.metadata_bytes += BLOCK_BYTES
            cache.device.submit(CallbackIo(self._written, Op.WRITE, offsets[place], BLOCK_BYTES, page))

    def _written(self, error: int) -> None:
        self._pending -= 1
        self._is_spoilt |= error != 0
        if self._pending:
            return
        if self._is_spoilt or self.sheet is None or not self._is_whole():
            self._conclude()
            return
        self._pending = 1
        for cache in self.sheet.caches:
            if cache.has_unflushed_writes:
                self._pending += 1
                cache.flush(self._fail, self._flushed)
        self._flushed()

    def _flushed(self) -> None:
        self._pending -= 1
        if not self._pending:
            self._conclude()

    def _conclude(self) -> None:
        if self._is_spoilt or not self._is_whole():
            self.sheet = None
            self._index.retired = self._retired + self._index.retired
        else:
            self.records, self._tail.committed = self._coming, self._position
            self.written += 1
            if self._retired:
                self._index.release(self._retired)
            self.unmarked.ring()
        self._turns.release()
