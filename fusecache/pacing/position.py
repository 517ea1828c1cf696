"""How hard to slow writers: Linux's dirty position control (Wu Fengguang, 2011).

All amounts are percentages of the pool's buckets.
"""

from dataclasses import dataclass

MAX_RATIO = 2.0
DEVICE_FLOOR = 1 / 4
# Our own bound. A cache holds minutes of a disk's work where a page cache holds seconds, so a device's line
# is very steep. One that holds less than its share would otherwise outweigh the pool's line up to the limit.
CROWDED_CEILING = 1.2
MIN_SHARE = 1 / 256
SPAN_SECONDS = 8


@dataclass(frozen=True, slots=True)
class Levels:
    background: float
    limit: float

    @property
    def freerun(self) -> float:
        """At or below this, nobody is slowed."""
        return (self.limit + self.background) / 2

    @property
    def setpoint(self) -> float:
        return (self.freerun + self.limit) / 2


def pool_line(levels: Levels, dirty: float) -> float:
    """2 at the free-run level, 1 at the setpoint and 0 at the limit; flat in the middle."""
    if levels.limit <= levels.setpoint:
        return MAX_RATIO if dirty < levels.limit else 0.0
    return 1 + ((levels.setpoint - dirty) / (levels.limit - levels.setpoint)) ** 3


def device_line(levels: Levels, own_dirty: float, share: float, drained_per_second: float) -> float:
    """1 where a device holds the part of the setpoint that its `share` of recent writeback earns it."""
    share = max(share, MIN_SHARE)
    own_limit = share * levels.limit
    own_setpoint = share * levels.setpoint
    span = (levels.limit - own_limit + SPAN_SECONDS * drained_per_second) * share
    if span <= 0:
        return 1.0
    return max(DEVICE_FLOOR, 1 - (own_dirty - own_setpoint) / span)


def position_ratio(
    levels: Levels, dirty: float, own_dirty: float, share: float, drained_per_second: float
) -> float:
    """The allowed write rate, as a multiple of what the device drains."""
    own = device_line(levels, own_dirty, share, drained_per_second)
    if dirty > levels.setpoint:
        own = min(own, CROWDED_CEILING)
    return min(max(pool_line(levels, dirty) * own, 0.0), MAX_RATIO)
