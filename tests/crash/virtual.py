"""Virtual time in which the same seed gives the same run."""

import heapq
import itertools
import math
from unittest.mock import patch

import trio


class Clock(trio.abc.Clock):
    """Jumps to the next event whenever no task can run. It ends the model disks' transfers itself, which
    takes a third of the scheduler's turns that a task with timers would.
    """

    def __init__(self):
        self._now = 0.0
        self._due = []
        self._idle_turns = 0
        self._order = itertools.count()

    def start_clock(self):
        pass

    def current_time(self):
        return self._now

    def call_at(self, when, callback):
        heapq.heappush(self._due, (when, next(self._order), callback))

    def deadline_to_sleep_time(self, deadline):
        due = self._due
        when = min(deadline, due[0][0]) if due else deadline
        if when == math.inf:
            self._idle_turns += 1  # trio takes a few to shut down
            assert self._idle_turns < 1000, "every task waits, and nothing will wake one"
            return 0
        self._now = max(self._now, when)
        while due and due[0][0] <= self._now:
            heapq.heappop(due)[2]()
        return 0


def in_virtual_time(seed, function, *arguments):
    """Also seeds trio's shuffling of tasks, through the hook that trio keeps for property testers."""
    clock, scheduler = Clock(), trio._core._run
    scheduler._r.seed(seed)
    with (
        patch.object(scheduler, "_ALLOW_DETERMINISTIC_SCHEDULING", True),
        patch("fusecache.devices.model.call_at", clock.call_at),
        patch("fusecache.store.store.memory_limit", lambda: (256 << 20, "the simulated machine")),
    ):
        return trio.run(function, *arguments, clock=clock)
