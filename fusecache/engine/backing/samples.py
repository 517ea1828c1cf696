"""Evidence that a backing device is the one we left: its size, some of its blocks, and a file's time.

A sample is struck from the log before the device is written there, and taken anew after a flush. So
whatever the log holds is true of the device, also after a crash.
"""

import contextlib
from collections.abc import Callable, Iterable

from fusecache.engine.backing.backing import Backing
from fusecache.engine.backing.entry import Entry
from fusecache.engine.identity.content import hash_blocks
from fusecache.engine.volume.volume import Volume
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.turns import Turns

# Where partition tables, volume headers and the common filesystems keep their identity.
LANDMARK_BLOCKS = (0, 1, 8, 16, 256)
SPREAD_SAMPLES = 8
RECENT_SAMPLES = 8
LEAST_SAMPLES = 3  # that a write leaves, where the device has so many other blocks
SPARE_PLACES = 61


class Samples:
    def __init__(self, entry: Entry, volume: Volume, backing: Backing, on_change: Callable[[], None]) -> None:
        self._entry, self._volume, self._backing = entry, volume, backing
        self._on_change = on_change
        self._recent: list[int] = []
        self._struck_version = 0
        self._turns = Turns()
        self.due = True
        self.taken_at = 0  # by the volume's clock

    @property
    def lacking(self) -> bool:
        """Whether any disk of this size would pass for the device, though it could be sampled."""
        device = self._backing.device.inner
        can_be_sampled = self._volume.size_bytes >= BLOCK_BYTES and (device is None or device.holds_data)
        return can_be_sampled and not self._entry.record.samples

    def _within(self, blocks: Iterable[int], spans: list[tuple[int, int]]) -> set[int]:
        low, high = min(spans)[0], max(spans)[1]
        near = [block for block in blocks if low <= block < high]
        return {block for block in near if any(first <= block < end for first, end in spans)}

    async def keep_some_outside(self, spans: list[tuple[int, int]]) -> None:
        """Must precede `strike`: with no sample left, a crash would let dirty data go home to any disk."""
        for _ in range(LEAST_SAMPLES):
            samples = self._entry.record.samples
            struck = self._within(samples, spans)
            if not struck or len(samples) - len(struck) >= LEAST_SAMPLES:
                return
            blocks = self._volume.size_bytes // BLOCK_BYTES
            places = {blocks * step // SPARE_PLACES for step in range(SPARE_PLACES)} - samples.keys()
            free = sorted(places - self._within(places, spans))
            free = [block for block in free if not self._volume.backing_writers.overlaps(block, block + 1)]
            with contextlib.suppress(OSError):
                async with self._turns:
                    await self._take(free[:: len(free) // SPREAD_SAMPLES + 1], None)

    def strike(self, spans: list[tuple[int, int]]) -> int:
        """Returns the catalogue version that must be durable before these blocks are written."""
        samples = self._entry.record.samples
        self._recent.append(spans[0][0])
        del self._recent[:-RECENT_SAMPLES]
        self.due = True
        struck = self._within(samples, spans)
        if struck or self._entry.record.modified_ns is not None:
            self._struck_version = self._entry.amend(
                samples={block: samples[block] for block in samples if block not in struck}, modified_ns=None
            )
            self._on_change()
        return self._struck_version

    async def flush_and_renew(self) -> None:
        self.taken_at = self._volume.second
        with contextlib.suppress(OSError):
            await self._backing.flush()
            if self._volume.index is not None:
                await self.renew()

    async def renew(self) -> None:
        """Samples what is missing. Blocks that we wrote tell disks apart where the rest is zeros."""
        async with self._turns:
            await self._renew()

    async def _renew(self) -> None:
        self.due = False
        if not self._backing.device.holds_data:
            return
        last = self._volume.size_bytes // BLOCK_BYTES - 1  # a short block would change as the device grows
        spread = (last * step // SPREAD_SAMPLES for step in range(1, SPREAD_SAMPLES + 1))
        fixed = {block for block in (*LANDMARK_BLOCKS, *spread) if 0 <= block <= last}
        others = [*(block for block in self._entry.record.samples if block not in fixed), *self._recent]
        wanted = fixed | {block for block in others[-RECENT_SAMPLES:] if block <= last}
        self._recent = []
        await self._take(sorted(wanted - self._entry.record.samples.keys()), wanted)

    async def _take(self, blocks: list[int], wanted: set[int] | None) -> None:
        """Samples those of the blocks that nobody is writing, and forgets the samples not `wanted`."""
        lock = self._volume.backing_writers
        held = [block for block in blocks if lock.try_acquire(block, block + 1)]
        try:
            if held:
                await self._backing.flush()
                found = await hash_blocks(self._backing.device, held)
                if self._volume.index is not None:
                    before = self._entry.record.samples
                    kept = {
                        block: value for block, value in before.items() if wanted is None or block in wanted
                    }
                    version = self._entry.amend(samples=kept | found)
                    if kept != before:
                        self._struck_version = version
                    self._on_change()
        finally:
            for block in held:
                lock.release(block, block + 1)
