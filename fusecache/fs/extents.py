"""Where on a block device a filesystem keeps a file."""

import fcntl
import os
import struct
from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

# From linux/fiemap.h.
FS_IOC_FIEMAP, FIEMAP_FLAG_SYNC = 0xC020660B, 1
MAP = struct.Struct("=QQIII4x")  # start, length, flags, extents found, room for extents
EXTENT = struct.Struct("=QQQ16xI12x")  # place in the file, place on the device, length, flags
LAST, UNKNOWN, INLINE, UNWRITTEN = 0x1, 0x2, 0x200, 0x800
EXTENTS_AT_ONCE = 256
FIBMAP, FIGETBSZ = 1, 2

# From linux/btrfs.h and linux/btrfs_tree.h.
BTRFS_IOC_TREE_SEARCH, SEARCH_BYTES = 0xD0009411, 4096
CHUNK_TREE, CHUNK_OBJECT, CHUNK_ITEM = 3, 256, 228
SEARCH = struct.Struct("=7Q3I36x")  # tree; least and most object, offset, transaction and type; items
ITEM = struct.Struct("=16xQII")  # offset, type, length
CHUNK_BYTES = 48  # before its stripes
STRIPE = struct.Struct("<QQ16x")  # device, place on it
U64 = 2**64 - 1


class Extent(NamedTuple):
    start: int
    length: int
    is_written: bool = True


def extents_of(fd: int) -> Iterator[Extent]:
    """Writes the file's delayed data first. What lies inside its inode is left out. Raises OSError."""
    position, flags = 0, 0
    while not flags & LAST:
        buffer = bytearray(MAP.size + EXTENTS_AT_ONCE * EXTENT.size)
        MAP.pack_into(buffer, 0, position, U64 - position, FIEMAP_FLAG_SYNC, 0, EXTENTS_AT_ONCE)
        fcntl.ioctl(fd, FS_IOC_FIEMAP, buffer)
        if not (count := MAP.unpack_from(buffer)[3]):
            return
        for offset, start, length, flags in EXTENT.iter_unpack(buffer[MAP.size :][: count * EXTENT.size]):
            position = offset + length
            if not flags & (UNKNOWN | INLINE):
                yield Extent(start, length, not flags & UNWRITTEN)


def blocks_of(fd: int) -> Iterator[Extent]:
    """The old and slow way, which takes root. FAT and exFAT have no other."""
    os.fsync(fd)
    (size,) = struct.unpack("=i", fcntl.ioctl(fd, FIGETBSZ, bytes(4)))
    for block in range(-(-os.fstat(fd).st_size // size)):
        if place := struct.unpack("=I", fcntl.ioctl(fd, FIBMAP, struct.pack("=I", block)))[0]:
            yield Extent(place * size, size)


class Chunks:
    """btrfs reports addresses of its own, which its chunks lay out on the devices. This takes root."""

    def __init__(self, fd: int) -> None:
        self.devices: set[int] = set()
        self._starts: list[int] = []
        self._places: list[list[int]] = []
        while self._read_some(fd, self._starts[-1] + 1 if self._starts else 0):
            pass

    def _read_some(self, fd: int, least: int) -> bool:
        buffer, at = bytearray(SEARCH_BYTES), SEARCH.size
        key = (CHUNK_OBJECT, CHUNK_OBJECT, least, U64, 0, U64, CHUNK_ITEM, CHUNK_ITEM)
        SEARCH.pack_into(buffer, 0, CHUNK_TREE, *key, SEARCH_BYTES)
        fcntl.ioctl(fd, BTRFS_IOC_TREE_SEARCH, buffer)
        for _ in range(count := SEARCH.unpack_from(buffer)[-1]):
            start, _, length = ITEM.unpack_from(buffer, at)
            item = buffer[at + ITEM.size : at + ITEM.size + length]
            stripes = list(STRIPE.iter_unpack(item[CHUNK_BYTES:]))
            self.devices.update(device for device, _ in stripes)
            self._starts.append(start)
            self._places.append([place for _, place in stripes])
            at += ITEM.size + length
        return bool(count)

    def on_device(self, extent: Extent) -> Iterator[Extent]:
        """For a filesystem on one device, where each stripe is a whole copy."""
        start, end = extent.start, extent.start + extent.length
        while start < end:
            after = bisect_right(self._starts, start)
            stop = min(end, self._starts[after]) if after < len(self._starts) else end
            for place in self._places[after - 1]:
                yield Extent(place + start - self._starts[after - 1], stop - start, extent.is_written)
            start = stop
