"""What a backing device drains when it is kept busy."""

import math

MEMORY_SECONDS = 3.0
# Until a device has been measured it counts as a slow disk, for so short a time that any sample prevails.
GUESS_BYTES_PER_SECOND = 4 << 20
GUESS_SECONDS = 0.002


class Bandwidth:
    """Bytes over busy time, with older samples fading. Time in which the device had no work is left out."""

    def __init__(self) -> None:
        self.measured = False
        self._bytes = GUESS_BYTES_PER_SECOND * GUESS_SECONDS
        self._seconds = GUESS_SECONDS

    def record(self, nbytes: float, busy_seconds: float) -> None:
        kept = math.exp(-busy_seconds / MEMORY_SECONDS)
        self._bytes = self._bytes * kept + nbytes
        self._seconds = self._seconds * kept + busy_seconds
        self.measured = self.measured or nbytes > 0

    @property
    def bytes_per_second(self) -> float:
        return self._bytes / self._seconds


class Recent:
    """Bytes a second over the last few seconds, busy or not."""

    def __init__(self) -> None:
        self._bytes = 0.0
        self._then = -math.inf

    def add(self, now: float, nbytes: int) -> None:
        self._bytes = self.bytes_per_second(now) * MEMORY_SECONDS + nbytes
        self._then = now

    def bytes_per_second(self, now: float) -> float:
        return self._bytes * math.exp((self._then - now) / MEMORY_SECONDS) / MEMORY_SECONDS
