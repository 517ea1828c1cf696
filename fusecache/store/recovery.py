"""Rebuilds the index and the catalogue from the log. Trusts nothing, and writes nothing.

Pages up to the commit mark must all be there. Beyond it, a whole batch that is followed by another was
flushed too. The last whole batch is in doubt: it counts only if the data that it adds has arrived. The
same goes for the last draft.
"""

import errno
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

from fusecache.devices.core import Buffer
from fusecache.errors import FusecacheError
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.lastbatch import Arrivals, check_arrivals
from fusecache.store.log import Log
from fusecache.store.logreader import CHUNKS_AHEAD, LogReader, UnreadableError
from fusecache.store.mark import read_mark
from fusecache.store.pages import header_of, make_draft, payload_of, replay_pages
from fusecache.store.sweep import Sweep

Progress = Callable[[int, int], None]


class DamagedLogError(FusecacheError):
    def __init__(self, location: str, cause: str) -> None:
        super().__init__(
            f"the log of {location} is damaged beyond repair: {cause}. Nothing was changed; restore the "
            "device from a copy, or give up what it holds with "
            "`fusecache format --force --discard-dirty-data`",
            errno.EUCLEAN,
        )


@dataclass
class Recovered:
    flushed: int  # the commit mark
    rewrites: dict[int, Buffer] = field(default_factory=dict)  # pages that some copy may lack
    arrivals: Arrivals = field(default_factory=Arrivals)  # of the last batch
    epoch: tuple[int, int] | None = None  # the next one, if its first page holds what a draft had


class Recovery:
    def __init__(self, log: Log, progress: Progress | None, accept_unreadable: bool) -> None:
        self._log, self._progress, self._accept_unreadable = log, progress, accept_unreadable
        # A copy that is known to have gaps is the last resort.
        present = [copy for copy in log.copies if copy.cache.present]
        self.copies = sorted(present, key=lambda copy: copy.cache.member.state == "failed")
        self.reader = LogReader(log.superblock, self.copies)
        self._catalogue: list[bytes] = []
        self._unmarked: dict[int, Buffer] = {}
        self._arrivals = Arrivals()
        self._epoch: tuple[int, int] | None = None

    async def run(self, data_arrived: bool) -> Recovered:
        """Raises ValueError for a log that is damaged in every copy."""
        log, superblock = self._log, self._log.superblock
        seed = superblock.epochs[-1][1]
        marks = [await read_mark(copy.cache.device, seed) for copy in self.copies]
        flushed, drafted_bytes = max((superblock.log_flushed, 0), *marks)
        end = superblock.log_start + min(copy.pages for copy in self.copies)
        if flushed > end:
            raise ValueError("it is longer than its place")
        await self._replay_marked(flushed)
        await self._replay_unmarked(end, data_arrived)
        await self._replay_draft(drafted_bytes if log.head == flushed else 0, data_arrived)
        log.catalogue.replay(b"".join(self._catalogue))
        if not superblock.log_start <= log.sweep.whole_from <= log.sweep.sweep_from <= log.head:
            raise ValueError("its checkpoint lies outside it")
        rewrites = {number: page for number, page in self.reader.mended.items() if number < log.head}
        return Recovered(flushed, rewrites | self._unmarked, self._arrivals, self._epoch)

    async def _replay_marked(self, flushed: int) -> None:
        start = self._log.head
        chunks = self.reader.chunks(start, flushed)
        ahead = deque((chunk, *self.reader.begin(chunk)) for chunk in islice(chunks, CHUNKS_AHEAD))
        while ahead:
            chunk, pages, transfers = ahead.popleft()
            ahead.extend((each, *self.reader.begin(each)) for each in islice(chunks, 1))
            pages, sound = await self.reader.finish(chunk, pages, transfers)
            if sound < chunk[1]:
                raise ValueError(f"no copy has page {chunk[0] + sound} intact")
            self._replay(pages, sound)
            if self._progress:
                self._progress((self._log.head - start) * BLOCK_BYTES, (flushed - start) * BLOCK_BYTES)

    def _replay(self, pages: Buffer, count: int) -> None:
        self._catalogue += replay_pages(self._log.index, pages, 0, count)
        last = header_of(pages, count - 1)
        self._log.head += count
        self._log.sweep = Sweep(last["whole_from"], last["sweep_from"], last["cursor"])

    async def _replay_unmarked(self, end: int, data_arrived: bool) -> None:
        seed = self._log.superblock.epochs[-1][1]
        whole: list[Buffer] = []
        partial: list[Buffer] = []
        for number in range(self._log.head, end):
            page = await self.reader.find_page(number, seed)
            if page is None:
                break
            self._accept(whole)
            whole = []
            partial.append(page)
            if header_of(page, 0)["ends_batch"]:
                whole, partial = partial, []
        if whole and (data_arrived or await self._is_followed(whole) or await self._has_its_data(whole)):
            self._accept(whole)

    async def _is_followed(self, batch: list[Buffer]) -> bool:
        seed = self._log.superblock.epochs[-1][1]
        return await self.reader.find_draft(self._log.head + len(batch), seed) is not None

    async def _replay_draft(self, marked_bytes: int, data_arrived: bool) -> None:
        """The draft becomes the log's last page, whole or as far as earlier drafts vouch for it.

        That page opens the next epoch, since some copy may have a dropped batch under its number in this one.
        """
        log, seed = self._log, self._log.superblock.epochs[-1][1]
        page = await self.reader.find_draft(log.head, seed)
        records = payload_of(page, 0) if page else b""
        if len(records) < marked_bytes:
            raise ValueError(f"no copy has page {log.head} intact")
        if page and not (len(records) == marked_bytes or data_arrived or await self._has_its_data([page])):
            records = records[: header_of(page, 0)["first_slot"]]
        if page and records:
            self._epoch = log.next_epoch(records)
            self._accept([make_draft(records, len(records), *self._epoch, log.sweep.state)])

    def _accept(self, batch: list[Buffer]) -> None:
        for page in batch:
            self._unmarked[self._log.head] = page
            self._replay(page, 1)

    async def _has_its_data(self, batch: list[Buffer]) -> bool:
        arrivals = await check_arrivals(batch, self._log.superblock, self._log.caches.values())
        if not arrivals.complete:
            return False
        # To drop the batch could undo a flush, and to keep it could trade a flushed block for garbage.
        if arrivals.doubt and not self._accept_unreadable:
            location, code = arrivals.doubt
            way_out = ", or give up what cannot be read with --discard-dirty-data"
            raise UnreadableError(location, "the last dirty data", code, way_out)
        self._arrivals = arrivals
        return True
