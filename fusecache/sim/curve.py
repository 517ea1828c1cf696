"""Hit ratio against cache size, and its form as a control file."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple, Self

from fusecache.errors import FusecacheError
from fusecache.policy.shards import Sampler
from fusecache.store.geometry import BLOCK_BYTES


class Point(NamedTuple):
    cache_bytes: int
    hit_ratio: float


@dataclass(frozen=True)
class Curve:
    """What an LRU cache that started empty would have achieved. Beyond the last point, the curve is flat.

    In a curve by time, each hit counts for the time that it saves a disk.
    """

    block_accesses: int
    distinct_bytes: int
    sampling_rate: float
    points: list[Point]

    @classmethod
    def of(cls, sampler: Sampler, by_time: bool = False) -> Self:
        points = [Point(blocks * BLOCK_BYTES, ratio) for blocks, ratio in sampler.curve(by_time)]
        return cls(sampler.accesses, sampler.distinct_blocks * BLOCK_BYTES, sampler.rate, points)

    def hit_ratio(self, cache_bytes: int) -> float:
        """Linear between points, and from the origin to the first."""
        after = bisect_right(self.points, cache_bytes, key=lambda point: point.cache_bytes)
        low = self.points[after - 1] if after else Point(0, 0.0)
        if after == len(self.points):
            return low.hit_ratio
        high = self.points[after]
        share = (cache_bytes - low.cache_bytes) / (high.cache_bytes - low.cache_bytes)
        return low.hit_ratio + share * (high.hit_ratio - low.hit_ratio)

    def text(self, column: str = "hit_ratio") -> str:
        lines = [
            f"block_accesses {self.block_accesses}",
            f"distinct_bytes {self.distinct_bytes}",
            f"sampling_rate {self.sampling_rate:.6g}",
            f"cache_bytes {column}",
            *(f"{size} {ratio:.6f}" for size, ratio in self.points),
        ]
        return "\n".join(lines) + "\n"

    @classmethod
    def parse(cls, text: str) -> Self:
        try:
            (_, accesses), (_, distinct), (_, rate), _, *rows = map(str.split, text.splitlines())
            points = [Point(int(size), float(ratio)) for size, ratio in rows]
            return cls(int(accesses), int(distinct), float(rate), points)
        except ValueError:
            raise FusecacheError(
                "the mount's hit_ratio_curve is in an unknown form; use the fusecache that mounted it"
            ) from None
