"""A trace's text as batches of rows, whose columns turn into arrays with no Python work for each row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fusecache.sim.traces.scan import distinct_words, plain_numbers, split
from fusecache.sim.traces.stream import PIECE_BYTES, TraceError
from fusecache.text import quoted

Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Column = int | Integers  # the same in each row, where -1 is the last, or one for each

MOST_LINE_BYTES = 1 << 20


def decode(text: bytes) -> str:
    """Files that were joined with `cat` have byte order marks in the middle."""
    return text.decode(errors="replace").replace("\ufeff", "").strip()


@dataclass(frozen=True)
class Cells:
    """One piece of text from each of some rows."""

    text: bytes
    starts: NDArray[np.int32]
    ends: NDArray[np.int32]

    def __getitem__(self, row: int) -> str:
        return decode(self.text[self.starts[row] : self.ends[row]])

    def plain_numbers(self, decimals: int = 0) -> Integers:
        return plain_numbers(self.text, self.starts, self.ends, decimals)

    def places(self) -> Integers:
        """Equal numbers for equal cells."""
        return distinct_words(self.text, self.starts, self.ends)[1].astype(np.int64)

    def lookup(self, meaning: Callable[[str], int]) -> Integers:
        """Asks `meaning` once for each different word, in the order of their first use."""
        words, places = distinct_words(self.text, self.starts, self.ends)
        return np.array([meaning(decode(word)) for word in words], np.int64)[places]


@dataclass(frozen=True)
class Rows:
    fields: Cells
    lines: Integers
    firsts: Integers
    widths: Integers

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, chosen: Mask) -> Self:
        if chosen.all():
            return self
        return replace(self, lines=self.lines[chosen], firsts=self.firsts[chosen], widths=self.widths[chosen])

    def cells(self, column: Column, last: Column | None = None) -> Cells:
        """One column, or all from it to `last`. A row that is too short gives an empty cell."""
        if isinstance(column, int) and column < 0:
            column = self.widths + column
        last = column if last is None else last
        present = (column >= 0) & (column <= last) & (last < self.widths)
        starts = self.fields.starts[(self.firsts + column) * present]
        ends = np.where(present, self.fields.ends[(self.firsts + last) * present], starts)
        return Cells(self.fields.text, starts, ends)

    def row(self, row: int) -> list[str]:
        return [self.fields[field] for field in range(self.firsts[row], self.firsts[row] + self.widths[row])]

    def shown(self, row: int) -> str:
        return quoted(self.cells(0, self.widths - 1)[row])

    def error(self, row: int, cause: str) -> TraceError:
        return TraceError(cause, int(self.lines[row]))

    def refuse(self, wrong: Mask, cause: Callable[[int], str]) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise self.error(row, cause(row))

    def numbers(self, column: Column, name: str, decimals: int = 0) -> Integers:
        """For formats that programs write, in which a number has one spelling."""
        cells = self.cells(column)
        values = cells.plain_numbers(decimals)
        self.refuse(values < 0, lambda row: f"the {name} should be a number, not {quoted(cells[row])}")
        return values


def read_rows(pieces: Iterator[bytes], separator: str, line: int) -> Iterator[Rows]:
    """`line` is the number of the first line. Empty rows are left out."""
    text = b""
    for piece in chain(pieces, [None]):
        text += b"\n" if piece is None else piece
        if piece is not None and len(text) < PIECE_BYTES:
            continue
        # A CR at the very end may be half of a CRLF.
        whole = text[: max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1]
        consumed, line_count, lines, firsts, starts, ends = split(whole, ord(separator))
        if len(lines):
            bounds = firsts.astype(np.int64)
            yield Rows(
                Cells(whole, starts, ends), lines.astype(np.int64) + line, bounds[:-1], np.diff(bounds)
            )
        text, line = text[consumed:], line + line_count
        if len(text) > MOST_LINE_BYTES or (piece is None and text):
            quote_open = consumed < len(whole)
            raise TraceError("a quote is never closed" if quote_open else "the line is over 1 MiB long", line)
