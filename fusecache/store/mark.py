"""The commit mark: one sector that says how much of the log has been flushed.

Without it, rot in the last batch would look like a write that a power cut interrupted, and be rolled back.
"""

import struct

from fusecache.devices.core import Buffer, Device
from fusecache.store.checksum import checksum
from fusecache.store.geometry import BLOCK_BYTES, MARK_OFFSET

# A checksum and the first page that is not known to be flushed; then the same for the bytes of its drafts.
_MARK = struct.Struct("<QQQQ")


def _seal(number: int, seed: int) -> int:
    return checksum(number.to_bytes(8, "little"), seed)


def encode_mark(flushed: int, drafted_bytes: int, seed: int) -> Buffer:
    page, seal = Buffer(BLOCK_BYTES), _seal(flushed, seed)
    _MARK.pack_into(page.view(), 0, seal, flushed, _seal(drafted_bytes, seal), drafted_bytes)
    return page


async def read_mark(device: Device, seed: int) -> tuple[int, int]:
    """Zeros for a mark that is unreadable, damaged or of an earlier epoch."""
    try:
        page = await device.read(MARK_OFFSET, BLOCK_BYTES)
    except OSError:
        return 0, 0
    seal, flushed, second_seal, drafted_bytes = _MARK.unpack_from(page.view())
    if seal != _seal(flushed, seed) or flushed >= 2**62:
        return 0, 0
    return flushed, drafted_bytes if second_seal == _seal(drafted_bytes, seal) else 0
