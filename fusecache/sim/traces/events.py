"""The block layer reports a request as several events, and users often keep only some kinds.

Each disk's requests are taken from one kind, the best that it has shown so far.
"""

import numpy as np

from fusecache.sim.traces.rows import Integers, Mask

# Queued is what the application asked for, before any merge or split. Then issued, inserted, got, completed.
QUEUED, ISSUED, INSERTED, GOT, COMPLETED, REQUEUED, OTHER = range(7)
MOST_REQUEUED = 65536


class EventChooser:
    def __init__(self) -> None:
        self._best: dict[int, int] = {}
        self._requeued: set[tuple[int, int]] = set()

    def choose(self, action: Integers, disk: Integers, offset: Integers) -> Mask:
        best = np.empty_like(action)
        for number in np.unique(disk).tolist():
            own = disk == number
            self._best[number] = min(self._best.get(number, COMPLETED), int(action[own].min()))
            best[own] = self._best[number]
        chosen: Mask = action == best
        repeatable = (best == ISSUED) | (best == INSERTED)
        requeued = repeatable & (action == REQUEUED)
        if self._requeued or requeued.any():
            self._drop_repeats(chosen, requeued, disk, offset)
        return chosen

    def _drop_repeats(self, chosen: Mask, requeued: Mask, disk: Integers, offset: Integers) -> None:
        """A request that the driver hands back is inserted and issued once more."""
        if len(self._requeued) > MOST_REQUEUED:
            self._requeued.clear()
        for row in np.flatnonzero(chosen | requeued).tolist():
            key = (int(disk[row]), int(offset[row]))
            if requeued[row]:
                self._requeued.add(key)
            elif key in self._requeued:
                self._requeued.remove(key)
                chosen[row] = False
