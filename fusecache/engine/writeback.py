"""Decides which of an image's dirty blocks go home, and when."""

import contextlib
from typing import TYPE_CHECKING

import numpy as np
import trio

from fusecache.engine.damage import blocks_with
from fusecache.engine.homing import Homing, HomingError
from fusecache.engine.ranges import Ranges
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import WORD_DIRTY
from fusecache.store.recovery import Progress

if TYPE_CHECKING:
    from fusecache.engine.image import Image


class Writeback:
    def __init__(self, image: "Image") -> None:
        self._image = image
        self.failure: HomingError | None = None

    def tick(self) -> None:
        pass

    def setting_changed(self, name: str) -> None:
        pass

    async def run(self) -> None:
        while True:
            await trio.sleep(1)
            if self._image.settings.writeback_running and self._image.dirty_bytes:
                with contextlib.suppress(HomingError):
                    await self.drain(None)

    async def drain(self, progress: Progress | None) -> None:
        """Brings home all that is dirty now. Raises HomingError, with all ranges that failed."""
        image, store = self._image, self._image.store
        if store is None or not image.dirty_bytes:
            return
        blocks = await blocks_with(store, image.volume.device, WORD_DIRTY)
        homing, errors = Homing(image), []
        for start, length in Ranges.of_blocks(blocks, image.blocks * BLOCK_BYTES):
            for first in np.arange(start // BLOCK_BYTES, (start + length) // BLOCK_BYTES, 256).tolist():
                await trio.lowlevel.checkpoint()
                try:
                    await homing.write(first, min(256, (start + length) // BLOCK_BYTES - first))
                except HomingError as error:
                    errors.append(error)
        try:
            await homing.settle()
        except HomingError as error:
            errors.append(error)
        self.failure = None
        if errors:
            ranges = Ranges(each for error in errors for each in error.ranges)
            self.failure = HomingError(errors[0].errno or 5, errors[0].strerror or "", ranges)
            raise self.failure
