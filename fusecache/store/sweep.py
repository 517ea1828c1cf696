"""The rolling checkpoint.

Each batch of the log carries a share of the slot table, in step with its own size. When the cursor has
passed every slot, the pages since that sweep began are a whole checkpoint, and all earlier ones are free.
So no checkpoint ever stalls the pool, and the log cannot fill up.
"""

from dataclasses import dataclass

from fusecache.store.geometry import SLOTS_PER_PAGE
from fusecache.store.index import Index
from fusecache.store.pages import holds_any


@dataclass
class Sweep:
    whole_from: int  # the first page of the last whole sweep
    sweep_from: int  # the first page of the one under way
    cursor: int  # the slot that it has reached

    @property
    def state(self) -> tuple[int, int, int]:
        return self.whole_from, self.sweep_from, self.cursor

    def advance(
        self, index: Index, spans: list[tuple[int, int]], head: int, budget_pages: int, hurry_pages: int
    ) -> list[tuple[int, int]]:
        """The runs of slots for a batch whose other pages end at `head`, one page each.

        The share of the slots swept never lags the share of `budget_pages` used. Empty runs take no page.
        """
        runs: list[tuple[int, int]] = []
        total = sum(end - first for first, end in spans)
        passed = steps = 0
        for first, end in spans:
            self.cursor = max(self.cursor, first)
            while self.cursor < end:
                used = head + len(runs) - self.sweep_from
                on_time = (passed + self.cursor - first) * budget_pages >= used * total
                if on_time and steps >= hurry_pages:
                    return runs
                count = min(SLOTS_PER_PAGE, end - self.cursor)
                if holds_any(index, self.cursor, count):
                    runs.append((self.cursor, count))
                self.cursor += count
                steps += 1
            passed += end - first
        self.whole_from, self.sweep_from, self.cursor = self.sweep_from, head + len(runs), 0
        return runs
