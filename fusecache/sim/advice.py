"""From curves against cache size to the size worth buying.

Users feel time, not hits. A hit in a stream saves a disk far less than one that spares it a seek. And with a
disk a hundred times slower than the cache, going from 98% to 99% of its time saved is a third faster, and
going from 10% to 20% only a ninth. So sizes are compared by mean access time.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from fusecache.policy.shards import Sampler
from fusecache.sim.curve import Curve, Point
from fusecache.sim.traces.requests import Requests
from fusecache.units import format_size

MISS_COST = 100  # in hits
TOLERANCE = 1.1  # the size worth buying is at most so much slower than a cache without limit
FEWEST_ACCESSES = 10_000
MOST_TABLE_ROWS = 14


def speedup(time_saved: float) -> float:
    """Against having no cache."""
    return MISS_COST / (time_saved + (1 - time_saved) * MISS_COST)


@dataclass(frozen=True)
class Advice:
    curve: Curve
    saved: Curve  # by time
    capacity_bytes: int | None = None  # of the pool, where the curves come from a mount

    @classmethod
    def of(cls, trace: Iterable[Requests]) -> Self:
        sampler = Sampler(rate=1)
        for requests in trace:
            sampler.access_runs(*requests.block_runs())
        return cls(Curve.of(sampler), Curve.of(sampler, by_time=True))

    @property
    def best_time_saved(self) -> float:
        return self.saved.points[-1].hit_ratio if self.saved.points else 0.0

    @property
    def best_hit_ratio(self) -> float:
        return self.curve.points[-1].hit_ratio if self.curve.points else 0.0

    @property
    def size_bytes(self) -> int:
        """0 if no cache is worth buying."""
        wanted = speedup(self.best_time_saved) / TOLERANCE
        if wanted <= 1:
            return 0
        return _round_up(next(size for size, ratio in self.saved.points if speedup(ratio) >= wanted))

    def table(self) -> list[Point]:
        """Powers of two up to where the curve ends, with the advised size and the present one among them."""
        if not self.curve.points:
            return []
        first, last = self.curve.points[0].cache_bytes, self.curve.points[-1].cache_bytes
        powers = [1 << bits for bits in range((first - 1).bit_length(), (last - 1).bit_length() + 1)]
        sizes = {*powers[-MOST_TABLE_ROWS:], self.size_bytes, self.capacity_bytes or 0} - {0}
        return [Point(size, self.curve.hit_ratio(size)) for size in sorted(sizes)]

    def sentence(self) -> str:
        if not self.curve.points:
            return "Too little has been read or written to advise a size; ask again after a usual day's work."
        verdict, accesses = self._verdict(), self.curve.block_accesses
        if accesses < FEWEST_ACCESSES:
            return f"Going by only {accesses:,} block {'access' if accesses == 1 else 'accesses'}, {verdict}."
        return f"{verdict[0].upper()}{verdict[1:]}."

    def _verdict(self) -> str:
        size, best = self.size_bytes, f"{self.best_hit_ratio:.1%}"
        if not size:
            return (
                f"no cache is worth buying for its hits: at any size, at most {best} of accesses would hit, "
                f"which saves {self.best_time_saved:.1%} of a disk's time"
            )
        ratio = f"{self.curve.hit_ratio(size):.1%}"
        limit = "more" if ratio == best else f"more than {best}"
        return (
            f"a cache of {format_size(size)} is worth buying: {ratio} of accesses would hit, "
            f"and no size gives {limit}{self._comparison()}"
        )

    def _comparison(self) -> str:
        if not self.capacity_bytes:
            return ""
        present = f"the present {format_size(self.capacity_bytes)}"
        if self.capacity_bytes >= self.size_bytes:
            return f"; {present} is enough"
        return f"; {present} gives {self.curve.hit_ratio(self.capacity_bytes):.1%}"

    def figures(self) -> dict[str, Any]:
        return {
            "block_accesses": self.curve.block_accesses,
            "distinct_bytes": self.curve.distinct_bytes,
            "sampling_rate": self.curve.sampling_rate,
            "capacity_bytes": self.capacity_bytes,
            "advised_bytes": self.size_bytes,
            "advised_hit_ratio": round(self.curve.hit_ratio(self.size_bytes), 6),
            "best_hit_ratio": round(self.best_hit_ratio, 6),
            "advised_time_saved": round(self.saved.hit_ratio(self.size_bytes), 6),
            "best_time_saved": round(self.best_time_saved, 6),
            "curve": _rows(self.curve, "hit_ratio"),
            "time_saved_curve": _rows(self.saved, "time_saved"),
            "advice": self.sentence(),
        }


def _rows(curve: Curve, column: str) -> list[dict[str, float]]:
    return [{"cache_bytes": size, column: round(ratio, 6)} for size, ratio in curve.points]


def _round_up(size_bytes: int) -> int:
    """To two digits of its unit, so that what is printed is the size itself."""
    unit = 1 << (size_bytes.bit_length() - 1) // 10 * 10
    step = unit * 10 if size_bytes > 100 * unit else unit if size_bytes > 10 * unit else unit // 2
    rounded = math.ceil(size_bytes / step) * step
    return rounded if rounded < 1000 * unit else 1024 * unit
