"""SEEK_DATA and SEEK_HOLE. A hole is one of the backing file that no dirty block covers.

To call a hole data is always safe, so that is the answer wherever the truth is not to be had.
"""

import contextlib
import errno
import os
from functools import partial

import numpy as np
import trio
from numpy.typing import NDArray

from fusecache.devices.files import FileDevice
from fusecache.devices.probing import glance
from fusecache.engine.backing.cached import ONLY_COPY
from fusecache.engine.image.image import Image
from fusecache.store.geometry import BLOCK_BYTES

PATIENCE_SECONDS = 3  # the kernel holds back the image's writes meanwhile


def _file_of(image: Image) -> FileDevice | None:
    device = image.backing.device.inner
    return device if isinstance(device, FileDevice) and not device.opened.is_block else None


def used_bytes(image: Image) -> int:
    """`cp` looks for holes only if this is below the size, and `tar` takes 0 for one large hole."""
    file = _file_of(image)
    status = glance(file.lock_fd) if file else None
    if status is None:
        return image.size_bytes
    return min(max(status.allocated_bytes + image.dirty_bytes, BLOCK_BYTES), image.size_bytes)


def seek_without_holes(size_bytes: int, offset: int, whence: int) -> int:
    if not 0 <= offset < size_bytes:
        raise OSError(errno.ENXIO, "past the end")
    return offset if whence == os.SEEK_DATA else size_bytes


class Holes:
    """Of one image. A copy seeks once for each extent, so only a write has the dirty blocks listed anew."""

    def __init__(self, image: Image) -> None:
        self._image = image
        self._listed_at: int | None = None
        self._edges: NDArray[np.int64] = np.empty(0, np.int64)

    async def seek(self, offset: int, whence: int) -> int:
        image, size_bytes = self._image, self._image.size_bytes
        found, file = seek_without_holes(size_bytes, offset, whence), _file_of(image)
        if file and not image.backing.device.overdue:
            with trio.move_on_after(PATIENCE_SECONDS), contextlib.suppress(OSError):
                # In this order: a block that writeback cleans in between is in the file by then.
                edges = await self._dirty_edges()
                search = _next_data if whence == os.SEEK_DATA else _next_hole
                found = await file.ask(partial(search, file.opened.fd, edges, offset, size_bytes))
        if whence == os.SEEK_DATA and found >= size_bytes:
            raise OSError(errno.ENXIO, "only a hole follows")
        return min(found, size_bytes)

    async def _dirty_edges(self) -> NDArray[np.int64]:
        changed_at = self._image.volume.changed_at
        if changed_at != self._listed_at:
            blocks = await self._image.cached.blocks_with(ONLY_COPY)
            self._edges = await trio.to_thread.run_sync(_edges_of, blocks)
            self._listed_at = changed_at
        return self._edges


def _edges_of(blocks: NDArray[np.int64]) -> NDArray[np.int64]:
    """In bytes, the start and the end of each run of blocks, in turn."""
    blocks = np.unique(blocks)
    return np.setxor1d(blocks, blocks + 1, assume_unique=True) * BLOCK_BYTES


def _seek_in_file(fd: int, offset: int, whence: int, size_bytes: int) -> int:
    if os.fstat(fd).st_size < size_bytes:
        raise OSError(errno.EIO, "what has been cut off the file is no hole")
    try:
        return os.lseek(fd, offset, whence)
    except OSError as error:
        if error.errno != errno.ENXIO:
            raise
        return size_bytes


def _next_data(fd: int, edges: NDArray[np.int64], offset: int, size_bytes: int) -> int:
    passed = int(np.searchsorted(edges, offset, "right"))
    if passed % 2:
        return offset
    in_file = _seek_in_file(fd, offset, os.SEEK_DATA, size_bytes)
    return min(in_file, int(edges[passed])) if passed < len(edges) else in_file


def _next_hole(fd: int, edges: NDArray[np.int64], offset: int, size_bytes: int) -> int:
    while offset < size_bytes:
        offset = _seek_in_file(fd, offset, os.SEEK_HOLE, size_bytes)
        passed = int(np.searchsorted(edges, offset, "right"))
        if not passed % 2:
            break
        offset = int(edges[passed])
    return offset
