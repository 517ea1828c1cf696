"""An image's modification time. Backups go by it, so the same time must always mean the same content.

The catalogue cannot follow every write. It says `is_changing` before the first of a burst, and gets the
exact time once the image is quiet, closed or stopped. A start that finds `is_changing` takes its own time.
"""

import time
from collections.abc import Callable

from fusecache.engine.backing.backing import Backing
from fusecache.engine.backing.entry import Entry
from fusecache.engine.caches.caches import Caches
from fusecache.engine.host.host import Host
from fusecache.engine.volume.volume import Volume
from fusecache.store.catalogue import LATEST_NS

QUIET_SECONDS = 30


class Modified:
    def __init__(
        self,
        entry: Entry,
        volume: Volume,
        backing: Backing,
        caches: Caches,
        host: Host,
        on_change: Callable[[], None],
    ) -> None:
        self._entry, self._volume, self._backing, self._caches = entry, volume, backing, caches
        self._host, self._on_change = host, on_change
        self.admits_changes = False
        self._ns, self._wrote_at_ns, self._settles_at = entry.record.changed_ns, 0, 0
        if entry.record.is_changing or not self._ns:
            self._advance(0)

    @property
    def ns(self) -> int:
        self._follow_writes()
        return self._ns

    def _follow_writes(self) -> None:
        if self._wrote_at_ns != self._volume.wrote_at_ns:
            self._wrote_at_ns = self._volume.wrote_at_ns
            self._advance(time.monotonic_ns() - self._wrote_at_ns)
            self._settles_at = self._volume.second + QUIET_SECONDS

    def _advance(self, ago_ns: int) -> None:
        """Never backwards, whatever the clock does."""
        self._ns = min(max(self._host.time_ns(ago_ns), self._ns + 1), LATEST_NS)

    def begin_at(self, ns: int | None) -> None:
        """A device that is new to the pool brings its own time, unless that lies ahead."""
        if ns and 0 < ns <= self._ns and not self._entry.record.changed_ns:
            self._ns = ns

    def move(self) -> None:
        """Must precede a change of content that is no write, so that no commit has that without this."""
        self._advance(0)
        self._entry.amend(changed_ns=self._ns)

    async def admit_changes(self) -> None:
        """Must precede a write, whose caller holds its range among the image's writers."""
        if not self.admits_changes:
            self._entry.amend(is_changing=True)
            await self._caches.save_if_possible()  # a start distrusts a failed cache, which moves the time
            self.admits_changes = True
            self._on_change()

    def settle(self) -> None:
        """Puts the exact time into the catalogue, unless a crash could still change the content."""
        ns, record = self.ns, self._entry.record
        if not record.is_changing and record.changed_ns == ns:
            return
        if self._volume.writers.held or self._backing.unflushed() or not self._entry.is_registered:
            self._settles_at = 0
            return
        self._entry.amend(changed_ns=ns, is_changing=False)
        self.admits_changes = False
        self._on_change()

    def tick(self) -> None:
        self._follow_writes()
        if self._volume.second >= self._settles_at:
            self.settle()
