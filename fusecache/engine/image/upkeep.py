"""An image's chores: time-outs, finding its device again, and the flushes that let the log forget."""

import contextlib
import errno
import logging
import math

from fusecache.devices.uri import is_uri
from fusecache.engine.host.devices import OpenDevices
from fusecache.engine.host.tasks import Tasks
from fusecache.engine.image import connect, warming
from fusecache.engine.image.attachment import grow
from fusecache.engine.image.image import Image
from fusecache.errors import FusecacheError

logger = logging.getLogger("fusecache")

CHORES_EVERY_SECONDS = 2
QUIET_SECONDS = 2
SAMPLE_EVERY_SECONDS = 30
FEW_SAMPLES = 6
WITHDRAW_BUSY_SECONDS = 10
PINNING_EVERY_SECONDS = 30
ADVANCE_EVERY_SECONDS = 60
REMOTE_MEASURE_SECONDS = 30  # asking an NBD server for its size takes a new connection
ERRORS_BEFORE_REOPENING = 3


class Upkeep:
    def __init__(self, image: Image, devices: OpenDevices, tasks: Tasks) -> None:
        self._image, self._devices, self._tasks = image, devices, tasks
        self._next_pinning, self._clean_seconds = 0.0, 0
        self._next_measure = 0
        self._writes = self._written_at = self._next_chores = 0
        self._advanced_at, self._advanced_after = 0, self._changes()
        self._busy = self._measuring = self._failed_measure = False

    def tick(self) -> None:
        image, backing = self._image, self._image.backing
        volume, device = image.volume, backing.device
        volume.second += 1
        device.tick(image.settings.io_timeout)
        backing.tick()
        is_clean = image.claim.current.dirty and not image.dirty_bytes
        self._clean_seconds = self._clean_seconds + 1 if is_clean else 0
        if device.writes_ended != self._writes:
            self._written_at = volume.second
        self._writes = device.writes_ended
        if image.refused and device.inner and not device.errors_in_a_row:
            backing.absence, image.refused = None, False  # the device that it had answers again
        if backing.failure and not device.errors_in_a_row and not self._failed_measure:
            backing.failure = None
        image.modified.tick()
        image.writeback.tick()
        if volume.second >= self._next_pinning and device.inner and warming.lacks_pinned_blocks(image):
            self._next_pinning = math.inf
            self._tasks.spawn(self._restore_pins)
        if not self._busy and volume.second >= self._next_chores and self._has_chores():
            self._busy = True
            self._tasks.spawn(self._do_chores)

    def _has_chores(self) -> bool:
        image, backing, store = self._image, self._image.backing, self._image.store
        return bool(
            self._is_unreachable()
            or backing.wants_flush
            or backing.stale
            or image.intents
            or (store and (store.failed or self._should_sample()))
            or self._should_withdraw()
            or self._should_advance()
            or image.claim.failure
        )

    def _is_unreachable(self) -> bool:
        """An NBD device reconnects by itself, but a local one that comes back has to be opened anew."""
        device = self._image.backing.device
        failing = device.errors_in_a_row >= ERRORS_BEFORE_REOPENING or self._image.backing.waiting > 0
        return device.inner is None or (failing and not is_uri(device.location) and not device.overdue)

    def _should_sample(self) -> bool:
        second = self._image.volume.second
        quiet = second - self._written_at >= QUIET_SECONDS
        overdue = second - self._image.samples.taken_at >= SAMPLE_EVERY_SECONDS
        return self._image.samples.due and (quiet or overdue or len(self._image.record.samples) < FEW_SAMPLES)

    def _changes(self) -> tuple[int, int]:
        return self._image.volume.counts()["written_bytes"], self._image.backing.device.writes_ended

    def _should_advance(self) -> bool:
        """A copy of a running cache turns into an old one within a minute of the next write."""
        image = self._image
        is_due = image.volume.second - self._advanced_at >= ADVANCE_EVERY_SECONDS
        return is_due and image.store is not None and self._changes() != self._advanced_after

    def _should_withdraw(self) -> bool:
        """The next write then has to wait for the host's disk, so an image in use is given longer."""
        wait = QUIET_SECONDS if self._image.writeback.idle_seconds >= QUIET_SECONDS else WITHDRAW_BUSY_SECONDS
        return self._image.claim.current.dirty and self._clean_seconds >= wait

    async def _do_chores(self) -> None:
        image = self._image
        try:
            if self._should_advance():
                self._advanced_at, self._advanced_after = image.volume.second, self._changes()
                await image.claim.advance()
            if self._is_unreachable() and not image.connecting.taken:
                await connect.reconnect(self._devices, image)
            if image.backing.device.inner is not None and image.entry.is_registered:
                await image.fallback.working_store()
                await image.intents.clear()
                if image.backing.wants_flush:
                    await image.backing.flush()
                if image.store and self._should_sample():
                    await image.samples.flush_and_renew()
            if self._should_withdraw():
                await image.claim.withdraw()
            if image.claim.failure and image.entry.is_registered and not image.connecting.taken:
                await image.claim.restore_trust()
        except OSError:
            pass  # it has been reported where it struck, and the chore is still due
        finally:
            self._busy, self._next_chores = False, image.volume.second + CHORES_EVERY_SECONDS

    async def _restore_pins(self) -> None:
        with contextlib.suppress(FusecacheError):
            await warming.restore_pins(self._image)
        self._next_pinning = self._image.volume.second + PINNING_EVERY_SECONDS

    def look_for_growth(self) -> None:
        device, second = self._image.backing.device, self._image.volume.second
        may_sleep = not self._image.settings.writeback_rate_minimum and not self._image.backing.failure
        if not (self._measuring or may_sleep) and device.inner is not None and second >= self._next_measure:
            self._measuring = True
            self._next_measure = second + (REMOTE_MEASURE_SECONDS if is_uri(device.location) else 0)
            self._tasks.spawn(self._measure)

    async def _measure(self) -> None:
        """This is also how a device that nobody uses is found to be gone."""
        image, device = self._image, self._image.backing.device
        traffic = device.read_bytes + device.written_bytes
        try:
            await grow(image)
            self._failed_measure = False
        except FusecacheError as error:
            inner = image.backing.device.inner
            if inner is not None and inner.size_bytes < image.size_bytes:
                if not self._failed_measure:
                    logger.error("%s: %s", image.name, error)
                self._failed_measure, image.backing.failure = True, str(error)
            elif isinstance(cause := error.__cause__, OSError):
                # A server may turn a second connection away, and be sound all the same.
                is_silent = (
                    cause.errno == errno.ETIMEDOUT and traffic == device.read_bytes + device.written_bytes
                )
                self._failed_measure = is_silent or cause.errno == errno.ESTALE
                if self._failed_measure:
                    image.backing.failure, self._next_measure = cause.strerror, 0
        finally:
            self._measuring = False
