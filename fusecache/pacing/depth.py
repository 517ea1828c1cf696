"""How many writes a backing device can be given before others have to queue behind them."""

import math

MOST_DEPTH = 128
WEIGHT = 1 / 16  # of a new sample
JITTER = 1.25


class Depth:
    """By Little's law, a device that ends r writes a second has r x t under way when each takes t.

    The shortest latency seen stands for t with no queue. So a single disk is given about one write, and an
    array or a server, whose latency does not grow with its load, many.
    """

    def __init__(self) -> None:
        self.latency = 0.0
        self._under_way = 1.0
        self._shortest = math.inf

    def record(self, latency: float, under_way: int) -> None:
        """`under_way` counts this write and those that had not ended when it began."""
        weight = 1.0 if self._shortest == math.inf else WEIGHT
        self.latency += (latency - self.latency) * weight
        self._under_way += (under_way - self._under_way) * weight
        self._shortest = min(self._shortest, latency)

    def limit(self, queue_seconds: float) -> int:
        """The most writes that make a queue no longer than this. It may be 0."""
        if self._shortest == math.inf:
            return 0
        if self.latency <= 0:
            return MOST_DEPTH
        per_second = self._under_way / self.latency
        return int(min(per_second * (JITTER * self._shortest + queue_seconds), MOST_DEPTH))
