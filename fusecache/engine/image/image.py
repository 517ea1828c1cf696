"""A backing device as its users see it: reads, writes, flushes and discards, through the cache."""

import contextlib
import errno
from collections.abc import Callable

import trio

from fusecache.devices.core import Buffer, Op
from fusecache.devices.guard import Guard
from fusecache.devices.uri import is_uri
from fusecache.engine.backing.backing import Backing
from fusecache.engine.backing.barrier import Barrier
from fusecache.engine.backing.cached import Cached
from fusecache.engine.backing.claim import ClaimKeeper
from fusecache.engine.backing.damage import Damage
from fusecache.engine.backing.entry import Entry
from fusecache.engine.backing.intents import Intents
from fusecache.engine.backing.modified import Modified
from fusecache.engine.backing.samples import Samples
from fusecache.engine.caches.caches import Caches
from fusecache.engine.host.handover import Handover
from fusecache.engine.host.host import Host
from fusecache.engine.io.direct import Direct
from fusecache.engine.io.discard import Discards
from fusecache.engine.io.dispatch import Dispatch
from fusecache.engine.io.fallback import Fallback
from fusecache.engine.io.flushes import Flushes
from fusecache.engine.io.reads import Reads
from fusecache.engine.io.single import NOTHING_TO_COVER, SingleCopies
from fusecache.engine.io.writes import Writes
from fusecache.engine.ranges import Ranges
from fusecache.engine.volume.request import AwaitedRequest, Origin
from fusecache.engine.volume.router import Mode
from fusecache.engine.volume.volume import Volume
from fusecache.engine.writeback.cleaner import Cleaner, CleaningError
from fusecache.engine.writeback.salvage import Salvage
from fusecache.engine.writeback.throttle import Throttle
from fusecache.engine.writeback.writeback import Writeback
from fusecache.errors import FusecacheError
from fusecache.policy.shards import Sampler
from fusecache.store.catalogue import BackingRecord
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import WORD_BLOCK
from fusecache.store.recovery import Progress
from fusecache.store.store import Store
from fusecache.tunables import DEVICE_TUNABLES, MODES, U32, Value, check_value
from fusecache.turns import Turns
from fusecache.units import format_size

MEASURE_PATIENCE_SECONDS = 1
SILENCE_SECONDS = 15  # longer than a sleeping disk takes to spin up


class Image:
    """The I/O methods raise OSError and must not be cancelled, but to end the pool.
    The others raise FusecacheError.
    """

    def __init__(
        self,
        device_id: int,
        caches: Caches,
        host: Host,
        handover: Handover,
        sampler: Sampler,
        on_resize: Callable[["Image"], None],
    ) -> None:
        record = caches.catalogue.backings[device_id]
        self.name, self.number = record.name, handover.number_for(record.name, device_id)
        self.caches, self.on_resize = caches, on_resize
        volume = self.volume = Volume(Guard(), sampler, handover.counters(self.number))
        volume.device_id, volume.size_bytes = device_id, record.size_bytes
        volume.synced_at = NOTHING_TO_COVER if handover.read_only else -1 if handover.takeover else 0

        entry = self.entry = Entry(record, self.number, volume, caches)
        self.settings = entry.settings
        cached = self.cached = Cached(volume, caches)
        backing = self.backing = Backing(entry, volume, handover, self.configure)
        self.intents, self.samples = Intents(cached, backing), Samples(entry, volume, backing, self.configure)
        self.claim, self.damage = ClaimKeeper(entry, cached, host, self.configure), Damage(entry, cached)
        self.modified = Modified(entry, volume, backing, caches, host, self.configure)
        barrier = Barrier(volume, self.samples, self.claim)

        self.cleaner = Cleaner(cached, backing, barrier, self.damage)
        self.salvage = Salvage(entry, cached, backing, self.cleaner, self.modified)
        self.writeback = Writeback(self.settings, cached, self.cleaner)
        self.throttle = Throttle(self.settings, cached, self.writeback)

        self.fallback = Fallback(entry, cached, self.claim, self.intents, self.writeback)
        direct = Direct(cached, backing, self.intents, barrier, self.cleaner, self.fallback)
        reads = Reads(cached, backing, self.damage)
        writes = Writes(
            cached, backing, self.samples, self.claim, self.modified, self.throttle, direct, reads
        )
        self.discards = Discards(entry, cached, backing, self.modified, self.fallback, direct, writes)
        self.io = Dispatch(
            volume,
            reads,
            writes,
            self.discards,
            Flushes(cached, backing, self.claim, self.fallback, SingleCopies(cached, self.cleaner)),
        )

        self.detaching = False
        self.refused = False  # the device is there, but is not the one we left
        self.was_taken_over, self._first_hit_bytes = handover.takeover, volume.counts()["hit_bytes"]
        self.changes = Turns()  # attaching, detaching, growing and pinning happen one at a time
        self.connecting = Turns()
        self.tasks = trio.CancelScope()
        self.configure()

    # What it is

    @property
    def record(self) -> BackingRecord:
        return self.entry.record

    @property
    def location(self) -> str:
        return self.entry.location

    @property
    def size_bytes(self) -> int:
        return self.volume.size_bytes

    @property
    def sector_bytes(self) -> int:
        return self.record.sector_bytes

    @property
    def store(self) -> Store | None:
        return self.cached.store

    @property
    def dirty_bytes(self) -> int:
        return self.cached.dirty_bytes

    @property
    def is_in_use(self) -> bool:
        """Whether its users may have seen some of its content."""
        has_hits = self.volume.counts()["hit_bytes"] > self._first_hit_bytes
        return self.backing.device.inner is not None or self.was_taken_over or has_hits

    @property
    def state(self) -> str:
        if self.refused:
            return "inconsistent"
        return "no cache" if self.store is None else "dirty" if self.dirty_bytes else "clean"

    def problems(self) -> list[str]:
        """What is wrong, each with what to do about it."""
        backing, found = self.backing, []
        if backing.outage:
            found.append(f"{self.location} is not available: {backing.outage}")
        elif failure := self.writeback.failure:
            found.append(
                f"writeback to {self.location} fails at {failure}; it is retried, and the data is kept"
            )
        elif backing.failure:
            found.append(f"{self.location}: {backing.failure}; check the device")
        elif (seconds := backing.device.silent_seconds()) >= SILENCE_SECONDS:
            found.append(f"{self.location} has not answered for {seconds} s; check the device")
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
        return [*found, *filter(None, [self.claim.failure])]

    # Settings

    def assign(self, name: str, value: Value) -> None:
        check_value(DEVICE_TUNABLES, name, value)
        setattr(self.settings, name, value)
        if DEVICE_TUNABLES[name].persistent:
            self.entry.amend(settings={**self.record.settings, name: value})
        self.configure()
        self.writeback.wake()

    async def set(self, name: str, value: Value) -> None:
        self.assign(name, value)
        await self.caches.save_if_possible()

    def configure(self) -> None:
        """Hands the compiled side all that it goes by."""
        volume, settings, pool = self.volume, self.settings, self.caches.settings
        mode = Mode.NONE if self.detaching else Mode(MODES.index(settings.cache_mode))
        volume.mode = Mode.WRITETHROUGH if mode == Mode.WRITEBACK and self.caches.are_degraded else mode
        volume.sequential_cutoff = settings.sequential_cutoff
        volume.planner.most_bytes = U32 if settings.readahead == "auto" else int(settings.readahead)
        self.backing.configure()
        volume.cutoff_percent = pool.cutoff_writeback_sync
        volume.free_run_percent = self.throttle.free_run_percent()
        volume.writes_freely = (
            self.claim.admits_dirty
            and self.modified.admits_changes
            and not self.samples.lacking
            and not self.backing.lost
            and not self.backing.read_only
        )
        volume.set_pins(self.record.all_pins)

    def clear_flush_error(self) -> None:
        self.backing.forgive(0, WORD_BLOCK * BLOCK_BYTES)

    # I/O

    async def read(self, offset: int, length: int) -> memoryview:
        """Ends early at the end of the image."""
        return (await self.io.run(AwaitedRequest(Op.READ, offset, length))).view()

    async def write(self, offset: int, data: Buffer | bytes | bytearray | memoryview) -> None:
        """A Buffer is not copied, and must never change again: its write may still be on its way."""
        buffer = data if isinstance(data, Buffer) else Buffer.copy_of(data)
        await self.io.run(AwaitedRequest(Op.WRITE, offset, buffer.size, buffer))

    async def flush(self) -> None:
        await self.io.run(AwaitedRequest(Op.FLUSH))

    async def discard(self, offset: int, length: int) -> None:
        await self.io.run(AwaitedRequest(Op.ZERO, offset, length))

    async def peek(self, offset: int, length: int) -> memoryview:
        return (await self.io.run(AwaitedRequest(Op.READ, offset, length), Origin.PEEK)).view()

    # Management

    async def drain(self, *, discard_dirty: bool = False, progress: Progress | None = None) -> Ranges:
        """Brings home all that is dirty now. Returns what was given up. Can be cancelled."""
        given_up, had_dirty_data = Ranges(), self.dirty_bytes > 0
        if had_dirty_data and self.backing.is_protected:
            raise FusecacheError(
                f"cannot drain {self.name}, as this mount is read-only; mount it without --read-only",
                errno.EROFS,
            )
        await self._look_for_shrinkage()
        try:
            await self.writeback.drain(progress)
        except CleaningError as error:
            if not discard_dirty:
                raise FusecacheError(
                    f"cannot drain {self.name} to {self.location} at {error}. That data stays in the cache; "
                    "mend the cause and try again, or give it up with --discard-dirty-data",
                    errno.EIO,
                ) from error
            given_up = await self.salvage.give_up_stranded(error.ranges, readable_too=True)
        with contextlib.suppress(OSError):
            await self.caches.save()
            if had_dirty_data:
                await self.claim.advance()
            await self.claim.withdraw()
        return given_up

    async def _look_for_shrinkage(self) -> None:
        """Writes past the end of a file that was cut short would pad it with zeros that pass for data."""
        device = self.backing.device
        if device.inner is not None and not is_uri(device.location):
            with trio.move_on_after(MEASURE_PATIENCE_SECONDS), contextlib.suppress(OSError):
                await device.inner.measure()
