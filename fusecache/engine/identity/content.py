"""Compares a backing device's content with what the pool remembers of it."""

from fusecache.devices.core import Buffer, Device, Op
from fusecache.store.cache import first_error
from fusecache.store.catalogue import BackingRecord
from fusecache.store.checksum import checksum
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.units import format_range, format_size


async def hash_blocks(device: Device, blocks: list[int]) -> dict[int, int]:
    """Leaves out those that cannot be read."""
    reads = {
        block: device.begin(Op.READ, block * BLOCK_BYTES, BLOCK_BYTES, Buffer.empty(BLOCK_BYTES))
        for block in blocks
    }
    await first_error(list(reads.values()))
    return {block: checksum(read.view()) & 0xFFFFFFFF for block, read in reads.items() if not read.error}


def shrinkage(device: Device, record: BackingRecord) -> str | None:
    if device.size_bytes >= record.size_bytes:
        return None
    sizes = (f"{size} bytes ({format_size(size)})" for size in (record.size_bytes, device.size_bytes))
    return "it has shrunk from {} to {}".format(*sizes)


async def sign_of_change(device: Device, record: BackingRecord) -> str | None:
    return shrinkage(device, record) or await other_content(device, record)


async def is_clearly(device: Device, record: BackingRecord) -> bool:
    """Whether the device has this record's size and samples, and those are more than zeros."""
    telling = set(record.samples.values()) - {checksum(bytes(BLOCK_BYTES)) & 0xFFFFFFFF}
    return (
        bool(telling) and device.size_bytes == record.size_bytes and not await other_content(device, record)
    )


async def other_content(device: Device, record: BackingRecord) -> str | None:
    """How the device differs from the record, if it does. Raises OSError if it cannot be read at all."""
    return difference(device, record, await resample(device, record), None)


async def resample(device: Device, record: BackingRecord) -> dict[int, int]:
    """What the device has in the blocks of the record's samples. Raises OSError if it cannot be read."""
    found = await hash_blocks(
        device, [each for each in record.samples if each < device.size_bytes // BLOCK_BYTES]
    )
    if record.samples and not found:
        await device.read(0, min(BLOCK_BYTES, device.size_bytes))
    return found


def difference(
    device: Device, record: BackingRecord, found: dict[int, int], modified_ns: int | None
) -> str | None:
    for block, value in found.items():
        if value != record.samples[block]:
            return f"its content differs at {format_range(block * BLOCK_BYTES, BLOCK_BYTES)}"
    # Growing a file changes its time too, and is allowed.
    comparable = None not in (record.modified_ns, modified_ns) and device.size_bytes == record.size_bytes
    return "it was modified after the last stop" if comparable and modified_ns != record.modified_ns else None
