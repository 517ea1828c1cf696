from collections.abc import Callable, Mapping, Sequence
from typing import final

from fusecache.engine.image.image import Image
from fusecache.engine.pool import Pool
from fusecache.engine.volume.request import Request
from fusecache.fs.notes import Notes
from fusecache.fs.seams import Seams

MAX_REQUEST_BYTES: int

@final
class Target: ...

@final
class KernelRequest(Request): ...

@final
class Requests:
    fuse_fd: int
    unanswered: int  # of those on images
    is_disconnected: bool
    def __init__(
        self,
        fuse_fd: int,
        pool: Pool,
        forward: Callable[[bytes], None],
        resume: Callable[[Image, Request], None],
        describe: Callable[[int, bool], bytes],
        seams: Seams,
    ) -> None: ...
    def set_images(self, images: Mapping[int, Image], notes: Sequence[Notes]) -> None: ...
