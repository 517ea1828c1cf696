"""The commit mark: one sector that says how much of the log has been flushed.

Without it, rot in the last batch would look like a write that a power cut interrupted, and be rolled back.
"""

import struct

from fusecache.devices.core import Buffer, Device
from fusecache.store.checksum import checksum
from fusecache.store.geometry import BLOCK_BYTES, MARK_OFFSET

_MARK = struct.Struct("<QQ")  # checksum, first page that is not known to be flushed


def _seal(flushed: int, seed: int) -> int:
    return checksum(flushed.to_bytes(8, "little"), seed)


def encode_mark(flushed: int, seed: int) -> Buffer:
    page = Buffer(BLOCK_BYTES)
    _MARK.pack_into(page.view(), 0, _seal(flushed, seed), flushed)
    return page


async def read_mark(device: Device, seed: int) -> int:
    """0 for a mark that is unreadable, damaged or of an earlier epoch."""
    try:
        stored, flushed = _MARK.unpack_from((await device.read(MARK_OFFSET, BLOCK_BYTES)).view())
    except OSError:
        return 0
    return int(flushed) if stored == _seal(flushed, seed) and flushed < 2**62 else 0
