"""Turns a rate into the time of the next write."""

MAX_CREDIT_SECONDS = 2.0
MAX_STRETCH_SECONDS = 2.5  # to which a fall of the rate may put off the next write
SLACK_SECONDS = 0.001


class Pacer:
    """Spaces writes so that their bytes add up to the rate.

    The debt of the last write is kept in bytes, so a new rate applies to it at once. A writer that falls
    behind may catch up by two seconds' worth, and no more.
    """

    def __init__(self, now: float, bytes_per_second: float) -> None:
        self.bytes_per_second = bytes_per_second
        self._due = now

    def delay(self, now: float) -> float:
        """Seconds until the next write is due; negative when it is late."""
        return max(self._due - now, -MAX_CREDIT_SECONDS)

    def keeping_up(self, now: float) -> bool:
        return self.delay(now) > -SLACK_SECONDS

    def spend(self, now: float, nbytes: int) -> None:
        self._due = now + self.delay(now) + nbytes / self.bytes_per_second

    def set_rate(self, now: float, bytes_per_second: float) -> None:
        if self._due > now:
            delay = self._due - now
            self._due = now + min(
                delay * self.bytes_per_second / bytes_per_second, max(delay, MAX_STRETCH_SECONDS)
            )
        self.bytes_per_second = bytes_per_second

    def forget_credit(self, now: float) -> None:
        """Time with nothing to write, or without a pace, earns nothing."""
        self._due = max(self._due, now)
