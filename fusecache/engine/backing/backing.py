"""An image's backing device, and what has been written to it but not yet flushed."""

import contextlib
import errno
import logging
import os
from collections.abc import Callable

import trio

from fusecache.devices.uri import is_uri
from fusecache.engine.backing.entry import Entry
from fusecache.engine.host.handover import Handover
from fusecache.engine.ranges import Ranges
from fusecache.engine.volume.volume import Volume
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import WORD_BLOCK
from fusecache.tunables import MOST_STRIPE_BYTES
from fusecache.turns import Turns
from fusecache.units import format_range

logger = logging.getLogger("fusecache")

LOG_EVERY_SECONDS = 30
LOOK_EVERY_SECONDS = 0.25


class Backing:
    """A failed flush may have dropped what it covered. Dirty blocks are then simply written again. Writes
    that went to this device alone are `lost`, and every fsync fails until they are rewritten or forgiven.
    """

    def __init__(
        self, entry: Entry, volume: Volume, handover: Handover, on_change: Callable[[], None]
    ) -> None:
        self._entry, self._volume, self._handover, self._on_change = entry, volume, handover, on_change
        self.device = volume.backing
        self.absence: str | None = "it has not answered yet"
        self.first_attempt = trio.Event()  # to open and recognise the device has ended
        self.failure: str | None = None  # the last error, until a transfer succeeds
        self.lost = Ranges()
        self.pardons = 0  # how often `lost` may have shrunk
        self.stale = Ranges()  # lost ranges whose clean blocks have yet to be dropped
        self.waiting = 0  # requests, for the device to return
        self._overstayed = self._stopping = False
        self._exposed: list[tuple[int, int]] = []
        self._flushed_writes = 0
        self._noticed_losses = 0
        self._bars = 0
        self._logged_at = -LOG_EVERY_SECONDS
        self._turns = Turns()

    @property
    def outage(self) -> str | None:
        """Why the device cannot be reached: it was not opened, or has gone since."""
        awaited = "it has gone, and requests wait for it; bring it back" if self.waiting else None
        return self.absence or self.device.outage() or awaited

    @property
    def wants_flush(self) -> bool:
        return bool(self._exposed) or self._volume.fills_barred

    @property
    def owes_fsync(self) -> bool:
        return bool(self._exposed or self.lost)

    @property
    def zeroes_cheaply(self) -> bool:
        return self.device.inner is not None and self.device.inner.zeroes_cheaply

    @property
    def is_protected(self) -> bool:
        """By the mount's --read-only."""
        return self._handover.read_only

    @property
    def read_only(self) -> bool:
        return self.is_protected or (self.device.inner is not None and self.device.inner.read_only)

    def bar_fills(self) -> None:
        """Until the next flush: the device may hold unflushed data that no intent covers."""
        self._volume.fills_barred = True
        self._bars += 1

    def configure(self) -> None:
        if (inner := self.device.inner) is None:
            return
        inner.set_patience(0 if self._stopping else self._entry.settings.io_timeout)
        if "stripe_size" not in self._entry.record.settings:
            # Some USB bridges report their longest transfer, 65,535 sectors.
            is_plausible = inner.optimal_bytes <= MOST_STRIPE_BYTES and not inner.optimal_bytes % BLOCK_BYTES
            self._entry.settings.stripe_size = inner.optimal_bytes if is_plausible else 0

    def tick(self) -> None:
        self.notice_losses()
        inner = self.device.inner
        if inner and not self.device.errors_in_a_row and inner.size_bytes >= self._volume.size_bytes:
            self._overstayed = False

    def stop_waiting(self) -> None:
        """For a stop: from now on, nothing waits for an absent device."""
        self._stopping = True
        self.configure()

    async def opened(self) -> None:
        """Waits only for the first attempt to open the device. Raises OSError if it is absent."""
        if self.device.inner is None:
            with trio.move_on_after(self._entry.settings.io_timeout):
                await self.first_attempt.wait()
            if self.device.inner is None:
                raise OSError(errno.ENODEV, self.absence)

    async def ready(self) -> None:
        """For a request: waits for a device that has yet to appear. Raises OSError if it does not."""
        if self.device.inner is None and not await self._outwait_absence():
            raise OSError(errno.ENODEV, self.absence)

    async def has_returned(self, code: int | None) -> bool:
        """After a transfer has failed so: if that was since the device is gone, waits for its return.

        A bad sector fails at once, a device that hangs has had its time, and an NBD device waits by itself.
        """
        if self.device.inner is not None:
            if self.device.overdue or self.device.abandoned:
                return False
            if not await self._is_gone():
                return code == errno.ENODEV  # it has appeared meanwhile
        return await self._outwait_absence()

    async def _is_gone(self) -> bool:
        """A disk that was pulled out has no size, and a deleted file cannot be measured."""
        inner = self.device.inner
        if inner is None or is_uri(inner.location):
            return inner is None
        with trio.move_on_after(self._entry.settings.io_timeout), contextlib.suppress(OSError):
            return await inner.measure() < self._volume.size_bytes
        return True

    async def _outwait_absence(self) -> bool:
        """Once a request has waited in vain, later ones do not wait: a dead disk costs its time-out once."""
        if self._overstayed:
            return False
        began = trio.current_time()
        self.waiting += 1
        try:
            while not (self._stopping or self.device.abandoned):
                if trio.current_time() - began >= self._entry.settings.io_timeout:
                    self._overstayed = True
                    break
                with trio.move_on_after(LOOK_EVERY_SECONDS):
                    await (trio.sleep_forever() if self.first_attempt.is_set() else self.first_attempt.wait())
                if not await self._is_gone():
                    return True
        finally:
            self.waiting -= 1
        return False

    def expose(self, offset: int, length: int) -> None:
        """Notes a completed write of which the cache has no dirty copy."""
        self.notice_losses()
        self._exposed.append((offset, length))
        self._handover.exposed[self._entry.number] = True

    def inherit(self) -> None:
        """The last server's writers still rely on an fsync. Where they wrote is no longer known."""
        if self._handover.exposed[self._entry.number]:
            self.expose(0, self._volume.size_bytes)
        if self._handover.flush_failed[self._entry.number]:
            self.lose(Ranges([(0, self._volume.size_bytes)]))

    def notice_losses(self) -> None:
        losses = self.device.all_losses()
        if losses != self._noticed_losses:
            self._noticed_losses = losses
            exposed, self._exposed = self._exposed, []
            if exposed:
                self.stale.update(exposed)
                self._volume.cancel_fills(0, WORD_BLOCK)
                self.lose(Ranges(exposed))

    def lose(self, ranges: Ranges) -> None:
        self.lost.update(ranges)
        self._handover.flush_failed[self._entry.number] = True
        self._on_change()
        if not self.device.abandoned:
            logger.error("%s: unflushed writes may be lost at %s", self._entry.name, ranges)

    def forgive(self, offset: int, length: int) -> None:
        if self.lost:
            self.lost.remove(offset, length)
            self.pardons += 1
            if not self.lost:
                self._handover.flush_failed[self._entry.number] = False
                self._on_change()

    def unflushed(self) -> Ranges:
        """The acknowledged writes that the device may lack."""
        self.notice_losses()
        return Ranges([*self.lost, *self._exposed])

    def give_up_unflushed(self) -> Ranges:
        """No fsync vouches for those writes any more."""
        ranges = self.unflushed()
        self.stale.update(self._exposed)
        self.bar_fills()
        self._exposed = []
        self._handover.exposed[self._entry.number] = False
        self.forgive(0, WORD_BLOCK * BLOCK_BYTES)
        return ranges

    async def flush(self) -> None:
        """Makes every completed write durable, sharing a flush with other callers."""
        wanted = self.device.writes_ended
        while self._flushed_writes < wanted or self._volume.fills_barred:
            if self._turns.taken:
                await self._turns.ended()
            else:
                async with self._turns:
                    await self._flush()
        self.notice_losses()
        # A write that ended just before a flush began is covered by it, though it was exposed too late.
        if self._exposed and self._flushed_writes == self.device.writes_ended:
            self._exposed = []
            self._handover.exposed[self._entry.number] = False

    async def _flush(self) -> None:
        self.notice_losses()
        writes, exposed, covered = self.device.writes_ended, self._exposed, len(self._exposed)
        bars = self._bars
        try:
            await self.device.flush()
        except OSError as error:
            self.complain("a flush", error.errno)
            raise
        finally:
            self.notice_losses()
        del exposed[:covered]
        self._handover.exposed[self._entry.number] = bool(self._exposed)
        self._flushed_writes = writes
        if bars == self._bars:
            self._volume.fills_barred = False

    async def flush_for_fsync(self) -> None:
        """Waits for the device only if a write went to it directly: a cached write needs nothing of it."""
        if self._exposed:
            await self.ready()
            await self.flush()
        if self.lost:
            raise OSError(errno.EIO, f"unflushed writes may have been lost at {self.lost}")

    def complain(self, what: str, code: int | None, offset: int = 0, length: int = 0) -> None:
        where = f" of {format_range(offset, length)}" if length else ""
        self.failure = f"{what}{where} failed: {os.strerror(code or errno.EIO)}"
        second = self._volume.second
        if second - self._logged_at >= LOG_EVERY_SECONDS and not self.device.abandoned:
            self._logged_at = second
            logger.error("%s (%s): %s", self._entry.name, self._entry.location, self.failure)
