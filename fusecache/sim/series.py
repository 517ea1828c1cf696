"""What a simulation saw, second by second."""

from array import array
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# From a microsecond to a day, in steps of 1%.
LATENCY_EDGES = np.geomspace(1e-6, 1e5, 2547)


class Series:
    """Named columns that grow by a row at a time."""

    def __init__(self) -> None:
        self._columns: dict[str, array[float]] = defaultdict(lambda: array("d"))

    def add(self, **row: float) -> None:
        for name, value in row.items():
            self._columns[name].append(value)

    def __getitem__(self, name: str) -> Floats:
        return np.array(self._columns[name])


class Stream:
    """The requests of one load. `series` has their `bytes` and their `mean`, `p99` and `most` latency."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.series = Series()
        self._latencies: list[float] = []
        self._bytes = 0
        self.clear_totals()

    def clear_totals(self) -> None:
        self.requests = self.total_bytes = 0
        self.total_latency = self.most_latency = 0.0
        self._histogram = np.zeros(len(LATENCY_EDGES), np.int64)

    def record(self, nbytes: int, latency: float) -> None:
        self._bytes += nbytes
        self._latencies.append(latency)

    def end_row(self) -> None:
        if not self._latencies:
            self.series.add(bytes=0, mean=np.nan, p99=np.nan, most=np.nan)
            return
        latencies = sorted(self._latencies)
        count, total, most = len(latencies), sum(latencies), latencies[-1]
        self.series.add(bytes=self._bytes, mean=total / count, p99=latencies[count * 99 // 100], most=most)
        self.requests += count
        self.total_bytes += self._bytes
        self.total_latency += total
        self.most_latency = max(self.most_latency, most)
        np.add.at(self._histogram, np.searchsorted(LATENCY_EDGES[:-1], latencies), 1)
        self._latencies, self._bytes = [], 0

    @property
    def mean_latency(self) -> float:
        return self.total_latency / max(self.requests, 1)

    def percentile(self, percent: float) -> float:
        """Of the latencies, at most 1% too high."""
        edge = np.searchsorted(np.cumsum(self._histogram), self.requests * percent / 100)
        return min(float(LATENCY_EDGES[edge]), self.most_latency)


@dataclass
class Timeline:
    """All series have the same rows.

    `pool` has `seconds` and `in_use` (percent). A device has its `dirty` and `target` bytes, the `rate` that
    the controller asks for with its `integral` term (bytes a second), the bytes `drained` in that row, and
    the throttle's `ratio` (NaN while it is not throttled).
    """

    pool: Series = field(default_factory=Series)
    devices: list[Series] = field(default_factory=list)
    streams: list[Stream] = field(default_factory=list)
    cutoff_percent: int = 70
    most_in_use: int = 0  # after any request, in whole percent
