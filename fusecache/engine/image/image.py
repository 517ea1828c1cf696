"""A backing device as its users see it: reads, writes, flushes and discards, through the cache."""

import contextlib
import errno
import os
from typing import TYPE_CHECKING, Any

import trio

from fusecache.devices.core import Buffer, Op
from fusecache.devices.uri import shown
from fusecache.engine.backing.backing import Backing
from fusecache.engine.backing.claim import ClaimKeeper
from fusecache.engine.backing.intents import Intents
from fusecache.engine.backing.samples import Samples
from fusecache.engine.image import attachment, warming
from fusecache.engine.image.upkeep import Upkeep
from fusecache.engine.io.discard import Discards, discard
from fusecache.engine.io.reads import resume_read
from fusecache.engine.io.writes import resume_write
from fusecache.engine.ranges import Ranges
from fusecache.engine.volume.request import AwaitedRequest, Obstacle, Origin, Request
from fusecache.engine.volume.router import Mode
from fusecache.engine.volume.volume import Volume
from fusecache.engine.writeback.cleaner import CleaningError
from fusecache.engine.writeback.damage import Damage
from fusecache.engine.writeback.throttle import Throttle
from fusecache.engine.writeback.writeback import Writeback
from fusecache.errors import FusecacheError
from fusecache.store.catalogue import BackingRecord
from fusecache.store.geometry import BLOCK_BYTES, SECTOR_BYTES
from fusecache.store.index import WORD_DIRTY, WORD_LOST
from fusecache.store.recovery import Progress
from fusecache.store.store import Slots, Store
from fusecache.tunables import DEVICE_TUNABLES, MODES, DeviceSettings, Value, apply_known, check_value
from fusecache.turns import Turns
from fusecache.units import format_size

if TYPE_CHECKING:
    from fusecache.engine.pool import Pool
    from fusecache.store.index import Holdings

LONGEST_REQUEST_BYTES = 1 << 20
NOTHING: "Holdings" = {
    "blocks": 0,
    "dirty_blocks": 0,
    "dirty_sectors": 0,
    "dirty_buckets": 0,
    "pinned_blocks": 0,
    "lost_blocks": 0,
}
USUAL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EOPNOTSUPP)


class Image:
    """The I/O methods raise OSError and must not be cancelled, but to end the pool.
    The others raise FusecacheError.
    """

    def __init__(self, pool: "Pool", device: int, record: BackingRecord) -> None:
        self.pool, self.name, self.record = pool, record.name, record
        self.number = pool.handover.number_for(record.name, device)
        self.settings = DeviceSettings()
        apply_known(self.settings, record.settings)
        self.backing = Backing(self)
        self.volume = Volume(self.backing.device, pool.sampler, pool.handover.counters(self.number))
        self.volume.device_id, self.volume.size_bytes = device, record.size_bytes
        self.detaching = False
        self.written_back_bytes = 0
        self.cleaned_blocks = self.rewritten_blocks = 0  # of those written back
        self.changes = Turns()  # attaching, detaching, growing and pinning happen one at a time
        self.intents, self.samples, self.claim = Intents(self), Samples(self), ClaimKeeper(self)
        self.damage, self.upkeep = Damage(self), Upkeep(self)
        self.throttle, self.writeback = Throttle(self), Writeback(self)
        self.discards = Discards()
        self.tasks = trio.CancelScope()
        self.configure()

    # What it is

    @property
    def is_registered(self) -> bool:
        return self.pool.images.get(self.name) is self

    @property
    def location(self) -> str:
        return shown(self.record.path)

    @property
    def identity(self) -> str:
        return os.fsdecode(self.record.identity)

    @property
    def size_bytes(self) -> int:
        return self.volume.size_bytes

    @property
    def sector_bytes(self) -> int:
        return self.record.sector_bytes

    @property
    def blocks(self) -> int:
        return -(-self.volume.size_bytes // BLOCK_BYTES)

    @property
    def read_only(self) -> bool:
        inner = self.backing.device.inner
        return inner is not None and inner.read_only

    @property
    def store(self) -> Store | None:
        """None while the image is not cached."""
        return None if self.volume.index is None else self.pool.store

    def holdings(self) -> "Holdings":
        index = self.volume.index
        return NOTHING if index is None else index.holdings(self.volume.device_id)

    @property
    def dirty_bytes(self) -> int:
        return self.holdings()["dirty_sectors"] * SECTOR_BYTES

    @property
    def state(self) -> str:
        if self.upkeep.refused:
            return "inconsistent"
        return "no cache" if self.store is None else "dirty" if self.dirty_bytes else "clean"

    def problems(self) -> list[str]:
        """What is wrong, each with what to do about it."""
        backing, found = self.backing, []
        if backing.absence:
            found.append(f"{self.location} is not available: {backing.absence}")
        elif failure := self.writeback.failure:
            found.append(
                f"writeback to {self.location} fails at {failure}; it is retried, and the data is kept"
            )
        elif backing.failure:
            found.append(f"{self.location}: {backing.failure}; check the device")
        if damaged := self.damage.damaged():
            found.append(
                f"{format_size(damaged.total_bytes)} of dirty data is damaged, at {damaged}; overwrite it, "
                "or give it up with --discard-dirty-data"
            )
        if lost := self.damage.lost():
            found.append(f"{lost} was lost with a cache device, and gives EIO until it is overwritten")
        if backing.lost:
            found.append(
                f"unflushed writes may have been lost at {backing.lost}; fsync fails until they are "
                "rewritten, or 1 is written to clear_flush_error"
            )
        return found

    # Settings

    def amend(self, **changes: Any) -> None:
        if not self.is_registered:
            raise FusecacheError(f"{self.name} has been unregistered meanwhile", errno.ENOENT)
        self.pool.catalogue.amend(self.volume.device_id, **changes)
        self.record = self.pool.catalogue.backings[self.volume.device_id]

    def assign(self, name: str, value: Value) -> None:
        check_value(DEVICE_TUNABLES, name, value)
        setattr(self.settings, name, value)
        if DEVICE_TUNABLES[name].persistent:
            self.amend(settings={**self.record.settings, name: value})
        self.configure()
        self.writeback.setting_changed(name)

    async def set(self, name: str, value: Value) -> None:
        self.assign(name, value)
        await self.pool.save_if_possible()

    def configure(self) -> None:
        """Hands the compiled side all that it goes by."""
        volume, settings, pool = self.volume, self.settings, self.pool.settings
        volume.mode = Mode.NONE if self.detaching else Mode(MODES.index(settings.cache_mode))
        volume.sequential_cutoff = settings.sequential_cutoff
        volume.cutoff_percent = pool.cutoff_writeback_sync
        volume.free_run_percent = self.throttle.free_run_percent()
        volume.writes_freely = self.claim.admits_dirty and not self.backing.lost and not self.read_only
        volume.set_pins(self.record.pins)

    def clear_flush_error(self) -> None:
        self.backing.forgive(0, self.blocks * BLOCK_BYTES)

    # I/O

    async def read(self, offset: int, length: int) -> memoryview:
        """Ends early at the end of the image."""
        return (await self.run(AwaitedRequest(Op.READ, offset, length))).view()

    async def write(self, offset: int, data: Buffer | bytes | bytearray | memoryview) -> None:
        buffer = data if isinstance(data, Buffer) else Buffer.copy_of(data)
        await self.run(AwaitedRequest(Op.WRITE, offset, buffer.size, buffer))

    async def flush(self) -> None:
        await self.run(AwaitedRequest(Op.FLUSH))

    async def discard(self, offset: int, length: int) -> None:
        await self.run(AwaitedRequest(Op.ZERO, offset, length))

    async def peek(self, offset: int, length: int) -> memoryview:
        return (await self.run(AwaitedRequest(Op.READ, offset, length), Origin.PEEK)).view()

    async def write_zeros(self, offset: int, length: int) -> None:
        await self.run(AwaitedRequest(Op.WRITE, offset, length, Buffer(length)), Origin.WARM)

    async def run(self, request: AwaitedRequest, origin: Origin = Origin.USER) -> AwaitedRequest:
        request.origin = origin
        self.volume.start(request)
        await request.wait()
        if request.deferred:
            await self.resume(request)
        if request.error:
            raise OSError(request.error, os.strerror(request.error))
        return request

    async def resume(self, request: Request) -> None:
        """Sees a deferred request to its end."""
        try:
            if request.obstacle == Obstacle.TOO_LONG:
                await self._split(request)
            elif request.op == Op.READ:
                await resume_read(self, request)
            elif request.op == Op.WRITE:
                await resume_write(self, request)
            elif request.op == Op.ZERO:
                await discard(self, request)
            else:
                await self._flush()
        except OSError as error:
            request.end(error.errno if error.errno and error.errno in USUAL_ERRNOS else errno.EIO)
        else:
            request.end(0)

    async def _split(self, request: Request) -> None:
        if request.op == Op.READ:
            request.buffer, request.start = Buffer.empty(request.length), 0
        at, whole = 0, request.view()
        while at < request.length:
            length = min(request.length - at, LONGEST_REQUEST_BYTES - (request.offset + at) % BLOCK_BYTES)
            part = AwaitedRequest(request.op, request.offset + at, length, request.buffer, request.start + at)
            await self.run(part, request.origin)
            if request.op == Op.READ:
                whole[at : at + length] = part.view()
            at += length

    async def _flush(self) -> None:
        store, pardons = self.store, self.backing.pardons
        if store is not None and store.tail.committed < self.volume.changed_at:
            try:
                await store.log.commit()
            except OSError:
                await attachment.leave_failed_cache(self)
        await self.claim.note_losses()
        await self.backing.flush_for_fsync()
        if pardons != self.backing.pardons:
            await self._flush()  # a write has made up for a lost one meanwhile, and must be durable too

    # For the paths that write to the backing device

    async def working_store(self) -> Store | None:
        """Raises OSError if the cache has failed and cannot be done without."""
        if (store := self.store) and store.failed:
            await attachment.leave_failed_cache(self)
        return self.store

    async def before_backing_write(
        self, store: Store, spans: list[tuple[int, int]], *, version: int = 0, position: int = 0
    ) -> None:
        """Makes durable the catalogue and the index up to these points, and all else that must come first."""
        for span in spans:
            self.volume.cancel_fills(*span)
        version = max(version, self.samples.strike(spans))
        if store.catalogue.committed < version or store.tail.committed < position:
            with contextlib.suppress(OSError):
                await store.log.commit()
        await self.claim.note_losses()
        if store.failed:
            await self.claim.lower_trust(drained=False)

    async def drop_clean(self, offset: int, length: int) -> int:
        """Returns how many blocks of the range stay, since the cache has their only copy."""
        store, spared = self.store, 0

        def drop(slots: Slots) -> None:
            nonlocal spared
            spared += store.index.drop_slots(slots, WORD_DIRTY | WORD_LOST) if store else 0

        if store is not None:
            await store.visit(
                self.volume.device_id, offset // BLOCK_BYTES, -(-(offset + length) // BLOCK_BYTES), drop
            )
        return spared

    # Management

    async def drain(self, *, discard_dirty: bool = False, progress: Progress | None = None) -> Ranges:
        """Brings home all that is dirty now. Returns what was given up. Can be cancelled."""
        given_up = Ranges()
        await self.upkeep.look_for_shrinkage()
        try:
            await self.writeback.drain(progress)
        except CleaningError as error:
            if not discard_dirty:
                raise FusecacheError(
                    f"cannot drain {self.name} to {self.location} at {error}. That data stays in the cache; "
                    "mend the cause and try again, or give it up with --discard-dirty-data",
                    errno.EIO,
                ) from error
            given_up = await self.damage.give_up_stranded(error.ranges)
        with contextlib.suppress(OSError):
            await self.pool.save()
            await self.claim.withdraw()
        return given_up

    async def detach(self, *, discard_dirty: bool = False, progress: Progress | None = None) -> Ranges:
        return await attachment.detach(self, discard_dirty, progress)

    async def attach(self) -> None:
        await attachment.attach(self)

    async def grow(self) -> bool:
        """Follows the backing device if it has grown, and says whether it had."""
        return await attachment.grow(self)

    def check_warm(self, start: int, length: int | None, *, pin: bool = False) -> None:
        """Raises what `warm` would refuse at once."""
        warming.blocks_to_warm(self, start, length, pin)

    async def warm(
        self,
        start: int = 0,
        length: int | None = None,
        *,
        pin: bool = False,
        progress: Progress | None = None,
    ) -> None:
        await warming.warm(self, start, length, pin, progress)

    async def unpin(self, start: int = 0, length: int | None = None) -> None:
        await warming.unpin(self, start, length)

    @property
    def pins(self) -> Ranges:
        return warming.pinned_ranges(self)
