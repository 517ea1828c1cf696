"""What a model device holds: sparse content behind a volatile write cache."""

import random
from collections import deque
from itertools import pairwise
from typing import NamedTuple

SECTOR = 512
PAGE = 4096
ZERO_PAGE = bytes(PAGE)


class Change(NamedTuple):
    """Whole sectors that were written, or zeroed if `data` is None."""

    offset: int
    length: int
    data: bytes | None

    def part(self, start: int, end: int) -> "Change":
        return Change(self.offset + start, end - start, None if self.data is None else self.data[start:end])


class Medium:
    """The current content, and an undo log that leads back to the durable content."""

    def __init__(self) -> None:
        self.pages: dict[int, bytes] = {}
        self.changes_made = 0
        self._unflushed: deque[tuple[int, Change, dict[int, bytes]]] = deque()

    @property
    def unflushed_bytes(self) -> int:
        return sum(change.length for _, change, _ in self._unflushed)

    def copy(self) -> "Medium":
        twin = Medium()
        twin.pages, twin._unflushed = self.pages.copy(), self._unflushed.copy()
        twin.changes_made = self.changes_made
        return twin

    def read(self, offset: int, length: int) -> bytes:
        first, skip = divmod(offset, PAGE)
        page_at = self.pages.get
        if skip + length <= PAGE:
            return page_at(first, ZERO_PAGE)[skip : skip + length]
        numbers = range(first, (offset + length - 1) // PAGE + 1)
        return b"".join([page_at(number, ZERO_PAGE) for number in numbers])[skip : skip + length]

    def read_durable(self, offset: int, length: int) -> bytes:
        twin = self.copy()
        twin._undo()
        return twin.read(offset, length)

    def write(self, offset: int, data: bytes) -> None:
        end = offset + len(data)
        before, after = offset % SECTOR, -end % SECTOR
        if before or after:
            data = self.read(offset - before, before) + data + self.read(end, after)
        if data:
            self._record(Change(offset - before, len(data), data))

    def zero(self, offset: int, length: int) -> None:
        head = min(-offset % SECTOR, length)
        tail = (length - head) % SECTOR
        if head:
            self.write(offset, bytes(head))
        if length > head + tail:
            self._record(Change(offset + head, length - head - tail, None))
        if tail:
            self.write(offset + length - tail, bytes(tail))

    def overwrite(self, offset: int, length: int, data: bytes | None) -> None:
        """Changes the current and the durable content alike."""
        unflushed = self._undo()
        self._apply(Change(offset, length, data))
        for number, change in unflushed:
            self._unflushed.append((number, change, self._apply(change)))
        self._apply(Change(offset, length, data))

    def flush(self, covered: int) -> None:
        """Makes durable what was changed while `changes_made` was below `covered`."""
        while self._unflushed and self._unflushed[0][0] < covered:
            self._unflushed.popleft()

    def lose(self, covered: int, chance: random.Random, survival: float) -> None:
        """Like `flush`, but each change survives only with that probability, and may be torn."""
        for number, change in self._undo():
            if number >= covered:
                self._unflushed.append((number, change, self._apply(change)))
                continue
            for part in _surviving_parts(change, chance, survival):
                self._apply(part)

    def _record(self, change: Change) -> None:
        self._unflushed.append((self.changes_made, change, self._apply(change)))
        self.changes_made += 1

    def _undo(self) -> list[tuple[int, Change]]:
        """Goes back to the durable content, and returns the changes undone, oldest first."""
        undone = []
        while self._unflushed:
            number, change, replaced = self._unflushed.pop()
            for page_number, page in replaced.items():
                self._put(page_number, page)
            undone.append((number, change))
        return undone[::-1]

    def _apply(self, change: Change) -> dict[int, bytes]:
        """Returns the pages that the change replaced."""
        offset, length, data = change
        span = range(offset // PAGE, (offset + length + PAGE - 1) // PAGE)
        is_vast_hole = data is None and len(span) > len(self.pages)
        replaced = {}
        for number in [each for each in self.pages if each in span] if is_vast_hole else span:
            old = replaced[number] = self.pages.get(number, ZERO_PAGE)
            base = number * PAGE - offset
            start, end = max(base, 0), min(base + PAGE, length)
            new = bytes(end - start) if data is None else data[start:end]
            self._put(number, new if len(new) == PAGE else old[: start - base] + new + old[end - base :])
        return replaced

    def _put(self, number: int, page: bytes) -> None:
        if page == ZERO_PAGE:
            self.pages.pop(number, None)
        else:
            self.pages[number] = page


def _surviving_parts(change: Change, chance: random.Random, survival: float) -> list[Change]:
    sectors = change.length // SECTOR
    edges = [0, sectors]
    if sectors > 1 and chance.random() < 0.3:
        edges[1:1] = sorted({chance.randrange(1, sectors) for _ in range(chance.choice((1, 2, 8)))})
    return [
        change.part(start * SECTOR, end * SECTOR)
        for start, end in pairwise(edges)
        if chance.random() < survival
    ]
