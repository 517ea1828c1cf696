"""Slows an image's writers before the cache fills."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fusecache.engine.image import Image


class Throttle:
    def __init__(self, image: "Image") -> None:
        self._image = image

    def free_run_percent(self) -> int:
        """Up to this share of the pool in use, `pause` is not called."""
        return 100

    async def pause(self, nbytes: int) -> None:
        pass
