"""The counts behind the `stats_*` directories.

The engine only counts up from the mount's start. `stats_total` is that count less its value at the last
`clear_stats`, so it has no lag. The other three decay as bcache's do: their names are half-lives.
"""

from typing import NamedTuple

import trio

from fusecache.engine.image.image import Image
from fusecache.engine.pool import Pool

TICK_SECONDS = 300 / 22  # (31/32)^22 is about one half
TICKS_PER_DECAY = {"five_minute": 1, "hour": 12, "day": 288}
PERIODS = ("total", *TICKS_PER_DECAY)
_FRACTION_BITS = 16


class Counts(NamedTuple):
    """Read requests, but for `bypassed`, which is the bytes of reads and writes."""

    cache_hits: int = 0
    cache_misses: int = 0
    cache_bypass_hits: int = 0
    cache_bypass_misses: int = 0
    cache_miss_collisions: int = 0
    bypassed: int = 0
    cache_readaheads: int = 0

    @property
    def hit_percent(self) -> int:
        reads = self.cache_hits + self.cache_misses
        return 100 * self.cache_hits // reads if reads else 0

    def plus(self, other: "Counts") -> "Counts":
        return Counts(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def minus(self, other: "Counts") -> "Counts":
        return Counts(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))


class History:
    """The four periods of one source of counts. Each method takes that source's counts as they are now."""

    def __init__(self, now: Counts) -> None:
        self._at_clear = Counts()
        self._at_tick = now  # a server that takes over inherits counts of unknown age
        self._ticks = 0
        self._decayed = {period: [0] * len(Counts._fields) for period in TICKS_PER_DECAY}

    def over(self, period: str, now: Counts) -> Counts:
        if period == "total":
            return now.minus(self._at_clear)
        decayed = Counts(*(value >> _FRACTION_BITS for value in self._decayed[period]))
        return decayed.plus(now.minus(self._at_tick))

    def clear(self, now: Counts) -> None:
        self._at_clear = now

    def tick(self, now: Counts) -> None:
        """Call every TICK_SECONDS."""
        fresh, self._at_tick = now.minus(self._at_tick), now
        self._ticks += 1
        for period, values in self._decayed.items():
            kept = 32 if self._ticks % TICKS_PER_DECAY[period] else 31
            values[:] = (
                (value + (count << _FRACTION_BITS)) * kept // 32
                for value, count in zip(values, fresh, strict=True)
            )


def counts_of(image: Image) -> Counts:
    counts = image.volume.counts()
    return Counts(
        counts["cache_hits"],
        counts["cache_misses"],
        counts["cache_bypass_hits"],
        counts["cache_bypass_misses"],
        counts["cache_miss_collisions"],
        counts["bypass_bytes"] + counts["bypass_write_bytes"],
        counts["cache_readaheads"],
    )


class Statistics:
    """The history of each image, and that of the pool, for which an `image` of None stands."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._departed = Counts()  # the pool's counts never fall because an image has gone
        self._histories = {image: History(counts_of(image)) for image in pool.images.values()}
        self._of_pool = History(self._now(None))
        pool.on_change.append(self._follow)

    def over(self, image: Image | None, period: str) -> Counts:
        return self._history(image).over(period, self._now(image))

    def clear(self, image: Image | None) -> None:
        self._history(image).clear(self._now(image))

    async def keep_time(self) -> None:
        while True:
            await trio.sleep(TICK_SECONDS)
            self._of_pool.tick(self._now(None))
            for image, history in list(self._histories.items()):
                history.tick(counts_of(image))
                await trio.lowlevel.checkpoint()

    def _history(self, image: Image | None) -> History:
        if image is None:
            return self._of_pool
        if image not in self._histories:
            self._histories[image] = History(Counts())
        return self._histories[image]

    def _now(self, image: Image | None) -> Counts:
        if image is not None:
            return counts_of(image)
        return Counts(*map(sum, zip(self._departed, *map(counts_of, self._histories), strict=True)))

    def _follow(self, image: Image) -> None:
        if image.entry.is_registered:
            self._history(image)
        elif self._histories.pop(image, None):
            self._departed = self._departed.plus(counts_of(image))
