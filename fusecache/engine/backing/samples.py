"""Evidence that a backing device is the one we left: its size, some of its blocks, and a file's time.

A sample is struck from the log before the device is written there, and taken anew after a flush. So
whatever the log holds is true of the device, also after a crash.
"""

from typing import TYPE_CHECKING

from fusecache.devices.core import Buffer, Device, Op
from fusecache.store.cache import first_error
from fusecache.store.catalogue import BackingRecord
from fusecache.store.checksum import checksum
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.turns import Turns
from fusecache.units import format_range, format_size

if TYPE_CHECKING:
    from fusecache.engine.image.image import Image

# Where partition tables, volume headers and the common filesystems keep their identity.
LANDMARK_BLOCKS = (0, 1, 8, 16, 256)
SPREAD_SAMPLES = 8
RECENT_SAMPLES = 8


async def hash_blocks(device: Device, blocks: list[int]) -> dict[int, int]:
    """Leaves out those that cannot be read."""
    reads = {
        block: device.begin(Op.READ, block * BLOCK_BYTES, BLOCK_BYTES, Buffer.empty(BLOCK_BYTES))
        for block in blocks
    }
    await first_error(list(reads.values()))
    return {block: checksum(read.view()) & 0xFFFFFFFF for block, read in reads.items() if not read.error}


async def sign_of_change(device: Device, record: BackingRecord, modified_ns: int | None) -> str | None:
    """How the device differs from the record, if it does. Raises OSError if it cannot be read at all."""
    if device.size_bytes < record.size_bytes:
        sizes = (record.size_bytes, device.size_bytes)
        return "it has shrunk from {} to {}".format(
            *(f"{size} bytes ({format_size(size)})" for size in sizes)
        )
    found = await hash_blocks(
        device, [each for each in record.samples if each < device.size_bytes // BLOCK_BYTES]
    )
    if record.samples and not found:
        await device.read(0, min(BLOCK_BYTES, device.size_bytes))
    for block, value in found.items():
        if value != record.samples[block]:
            return f"its content differs at {format_range(block * BLOCK_BYTES, BLOCK_BYTES)}"
    # Growing a file changes its time too, and is allowed.
    comparable = None not in (record.modified_ns, modified_ns) and device.size_bytes == record.size_bytes
    return "it was modified after the last stop" if comparable and modified_ns != record.modified_ns else None


class Samples:
    def __init__(self, image: "Image") -> None:
        self._image = image
        self._recent: list[int] = []
        self._struck_version = 0
        self._turns = Turns()
        self.due = True

    @property
    def lacking(self) -> bool:
        """Whether any disk of this size would pass for the device, though it could be sampled."""
        image, device = self._image, self._image.backing.device.inner
        can_be_sampled = image.size_bytes >= BLOCK_BYTES and (device is None or device.holds_data)
        return can_be_sampled and not image.record.samples

    def strike(self, spans: list[tuple[int, int]]) -> int:
        """Returns the catalogue version that must be durable before these blocks are written."""
        image, samples = self._image, self._image.record.samples
        self._recent.append(spans[0][0])
        del self._recent[:-RECENT_SAMPLES]
        self.due = True
        low, high = min(spans)[0], max(spans)[1]
        near = [block for block in samples if low <= block < high]
        struck = [block for block in near if any(first <= block < end for first, end in spans)]
        if struck or image.record.modified_ns is not None:
            image.amend(
                samples={block: samples[block] for block in samples if block not in struck}, modified_ns=None
            )
            self._struck_version = image.pool.catalogue.version
        return self._struck_version

    async def renew(self) -> None:
        """Samples what is missing. Blocks that we wrote tell disks apart where the rest is zeros."""
        async with self._turns:
            await self._renew()

    async def _renew(self) -> None:
        image, lock = self._image, self._image.volume.backing_writers
        self.due = False
        if not image.backing.device.holds_data:
            return
        last = image.size_bytes // BLOCK_BYTES - 1  # a short block would change as the device grows
        spread = (last * step // SPREAD_SAMPLES for step in range(1, SPREAD_SAMPLES + 1))
        fixed = {block for block in (*LANDMARK_BLOCKS, *spread) if 0 <= block <= last}
        others = [*(block for block in image.record.samples if block not in fixed), *self._recent]
        wanted = fixed | {block for block in others[-RECENT_SAMPLES:] if block <= last}
        self._recent = []
        held = [
            block
            for block in sorted(wanted - image.record.samples.keys())
            if lock.try_acquire(block, block + 1)
        ]
        try:
            if held:
                await image.backing.flush()
                found = await hash_blocks(image.backing.device, held)
                if image.volume.index is not None:
                    before = image.record.samples
                    kept = {block: value for block, value in before.items() if block in wanted}
                    image.amend(samples=kept | found)
                    if kept != before:
                        self._struck_version = image.pool.catalogue.version
        finally:
            for block in held:
                lock.release(block, block + 1)
