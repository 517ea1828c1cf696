"""Sets of byte ranges, for what has to be reported to a user."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusecache.store.geometry import BLOCK_BYTES
from fusecache.units import format_range


class Ranges:
    """Iterates as (start, length), in order, with neighbours merged."""

    def __init__(self, ranges: Iterable[tuple[int, int]] = ()) -> None:
        self._edges: list[int] = []
        self.update(ranges)

    @classmethod
    def of_blocks(cls, blocks: NDArray[np.integer[Any]], size_bytes: int) -> "Ranges":
        ranges = cls()
        if len(blocks):
            starts = np.unique(blocks).astype(np.int64) * BLOCK_BYTES
            ranges._edges = np.minimum(np.setxor1d(starts, starts + BLOCK_BYTES), size_bytes).tolist()
        return ranges

    def add(self, start: int, length: int) -> None:
        self._set(start, start + length, inside=True)

    def update(self, ranges: Iterable[tuple[int, int]]) -> None:
        for start, length in sorted(ranges):
            self.add(start, length)

    def pop(self) -> tuple[int, int]:
        """Takes the last range out."""
        end, start = self._edges.pop(), self._edges.pop()
        return start, end - start

    def remove(self, start: int, length: int) -> None:
        self._set(start, start + length, inside=False)

    def _set(self, start: int, end: int, inside: bool) -> None:
        if start < end:
            low, high = bisect_left(self._edges, start), bisect_right(self._edges, end)
            self._edges[low:high] = [edge for edge, at in ((start, low), (end, high)) if at % 2 != inside]

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return ((start, end - start) for start, end in zip(self._edges[::2], self._edges[1::2], strict=True))

    def __len__(self) -> int:
        return len(self._edges) // 2

    @property
    def total_bytes(self) -> int:
        return sum(self._edges[1::2]) - sum(self._edges[::2])

    def __str__(self) -> str:
        edges = self._edges[:8]
        shown = ", ".join(format_range(a, b - a) for a, b in zip(edges[::2], edges[1::2], strict=True))
        return shown if len(self) <= 4 else f"{shown} and {len(self) - 4} more"
