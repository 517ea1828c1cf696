import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusecache.devices.core import Buffer
from fusecache.engine.volume.request import AwaitedRequest
from fusecache.engine.volume.volume import Volume

@disjoint_base
class Feeder:
    unfinished: AwaitedRequest | None
    def __init__(self, volume: Volume, data: Buffer) -> None: ...
    def feed(
        self,
        ops: NDArray[np.uint8],
        offsets: NDArray[np.int64],
        lengths: NDArray[np.int64],
        at: int,
        end: int,
    ) -> int: ...
