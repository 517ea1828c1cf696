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
        self.measured = True

    @property
    def bytes_per_second(self) -> float:
        return self._bytes / self._seconds
