"""Reads the pages of the log from whichever copy has them. Trusts nothing, and writes nothing."""

import errno
import os
from collections.abc import Iterator

from fusecache.devices.core import AwaitedIo, Buffer, Op
from fusecache.errors import FusecacheError
from fusecache.store.cache import LogCopy, first_error
from fusecache.store.geometry import BLOCK_BYTES, DRAFT_PLACES
from fusecache.store.pages import Ending, count_sound, header_of
from fusecache.store.superblock import Superblock

CHUNK_PAGES = 512
CHUNKS_AHEAD = 4
Chunk = tuple[int, int, int]  # first page, count, seed


class UnreadableError(FusecacheError):
    """A read failed whose outcome decides what the cache holds. A guess could lose flushed data."""

    def __init__(self, location: str, what: str, code: int, way_out: str = "") -> None:
        super().__init__(
            f"cannot read {what} on {location}: {os.strerror(code)}. Nothing was changed; check the device "
            f"and try again, or mount a copy made with ddrescue{way_out}",
            errno.EIO,
        )


class LogReader:
    def __init__(self, superblock: Superblock, copies: list[LogCopy]) -> None:
        self._epochs, self._start = superblock.epochs, superblock.log_start
        self._draft_places = range(DRAFT_PLACES * superblock.has_drafts)
        self._copies = copies
        self.mended: dict[int, Buffer] = {}  # the pages that the first copy lacks

    def chunks(self, start: int, end: int) -> Iterator[Chunk]:
        """Cuts a range of pages into pieces that each lie in one epoch."""
        ends = [first for first, _ in self._epochs[1:]] + [end]
        for (first, seed), last in zip(self._epochs, ends, strict=True):
            for number in range(max(first, start), min(last, end), CHUNK_PAGES):
                yield number, min(CHUNK_PAGES, last - number, end - number), seed

    def begin(self, chunk: Chunk) -> tuple[Buffer, list[AwaitedIo]]:
        number, count, _ = chunk
        pages = Buffer.empty(count * BLOCK_BYTES)
        return pages, self._copies[0].begin(Op.READ, number, pages, 0, count)

    async def finish(self, chunk: Chunk, pages: Buffer, transfers: list[AwaitedIo]) -> tuple[Buffer, int]:
        """The pages that some copy has intact, from the first on, and their number."""
        number, count, seed = chunk
        if await first_error(transfers):
            pages = Buffer(pages.size)  # a read that was given up may yet land in the other
        at = 0
        while (at := at + count_sound(pages, at, count, number + at, seed)) < count:
            if not (page := await self.find_page(number + at, seed)):
                break
            pages.view()[at * BLOCK_BYTES : (at + 1) * BLOCK_BYTES] = page.view()
            self.mended[number + at] = page
        return pages, at

    async def find_draft(self, number: int, seed: int) -> Buffer | None:
        """The longest draft of this page."""
        found = [await self.find_page(number, seed, place) for place in self._draft_places]
        drafts = [page for page in found if page and header_of(page, 0)["ends_batch"] == Ending.IS_DRAFT]
        return max(drafts, key=lambda page: header_of(page, 0)["length"], default=None)

    async def find_page(self, number: int, seed: int, draft_place: int | None = None) -> Buffer | None:
        """None if no copy has it. A read that fails is no sign of that, nor is a copy with known gaps."""
        unreadable, is_absent = None, False
        for copy in self._copies:
            place = number if draft_place is None else copy.draft_places(self._start)[draft_place]
            page, error = await self._read_page(copy, number, seed, place)
            if page:
                return page
            if error:
                unreadable = unreadable or UnreadableError(copy.cache.location, "the log", error)
            is_absent |= not error and copy.cache.member.state != "failed"
        if unreadable and not is_absent:
            raise unreadable
        return None

    @staticmethod
    async def _read_page(copy: LogCopy, number: int, seed: int, place: int) -> tuple[Buffer | None, int]:
        """The page if it is intact, and the read's errno."""
        page = Buffer.empty(BLOCK_BYTES)
        error = await first_error(copy.begin(Op.READ, place, page, 0, 1))
        return page if not error and count_sound(page, 0, 1, number, seed) else None, error

    async def count_damaged(self, copy: LogCopy, start: int, end: int) -> int:
        """How many of these pages one copy does not have intact."""
        damaged = 0
        for number, count, seed in self.chunks(start, end):
            pages = Buffer.empty(count * BLOCK_BYTES)
            if await first_error(copy.begin(Op.READ, number, pages, 0, count)):
                found = [await self._read_page(copy, at, seed, at) for at in range(number, number + count)]
                damaged += sum(page is None for page, _ in found)
            else:
                damaged += sum(not count_sound(pages, at, at + 1, number + at, seed) for at in range(count))
        return damaged
