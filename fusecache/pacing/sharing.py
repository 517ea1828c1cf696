"""Shares an allowed rate equally among the writes that wait for it."""

import heapq
import itertools
import math
from typing import Generic, TypeVar

Ticket = TypeVar("Ticket")
ROUNDING_BYTES = 0.5
# Timers are good to a millisecond or so. What a late one leaves unused is kept, for so long.
CREDIT_SECONDS = 0.005


class FairShare(Generic[Ticket]):
    """Each of n waiting writes earns rate / n, and may go once it has earned its size.

    So together they get exactly the rate, however deep their queues, and each pauses in proportion to its
    size: a small write overtakes a flood of large ones.
    """

    def __init__(self) -> None:
        self.bytes_per_second = 0.0
        self._earned = 0.0  # by a write that had been waiting all along
        self._credit = 0.0
        self._then = 0.0
        self._order = itertools.count()
        self._waiting: list[tuple[float, int, Ticket]] = []

    def __len__(self) -> int:
        return len(self._waiting)

    def advance(self, now: float) -> list[Ticket]:
        """The writes that may go by now. Call it before the rate changes, and around a `join`."""
        budget = self._credit + (now - self._then) * self.bytes_per_second
        self._then, self._credit = now, 0.0
        released: list[Ticket] = []
        while self._waiting:
            goal = self._waiting[0][0]
            cost = (goal - self._earned) * len(self._waiting)
            if cost > budget + ROUNDING_BYTES:
                self._earned += budget / len(self._waiting)
                return released
            budget -= cost
            self._earned = goal
            released.append(heapq.heappop(self._waiting)[2])
        self._earned, self._credit = 0.0, min(budget, CREDIT_SECONDS * self.bytes_per_second)
        return released

    def join(self, ticket: Ticket, nbytes: int) -> None:
        heapq.heappush(self._waiting, (self._earned + nbytes, next(self._order), ticket))

    def first(self) -> Ticket | None:
        return self._waiting[0][2] if self._waiting else None

    def owed(self, ticket: Ticket) -> float:
        """The bytes that a waiting write has yet to earn."""
        return next(goal for goal, _, each in self._waiting if each is ticket) - self._earned

    def leave(self, ticket: Ticket) -> None:
        self._waiting = [entry for entry in self._waiting if entry[2] is not ticket]
        heapq.heapify(self._waiting)

    def next_release(self) -> float:
        """When the first write may go, if nothing changes."""
        if not self._waiting or self.bytes_per_second <= 0:
            return math.inf
        cost = (self._waiting[0][0] - self._earned) * len(self._waiting)
        return self._then + cost / self.bytes_per_second
