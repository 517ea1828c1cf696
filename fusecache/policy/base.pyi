from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from fusecache.tunables import PoolSettings

class BucketState(IntEnum):
    ABSENT = 0
    FREE = 1
    OPEN = 2
    CLOSED = 3
    EMPTYING = 4
    RETIRED = 5
    RESERVED = 6

class Occupancy:
    bucket_shift: int
    bucket_count: int
    data_buckets: int
    free_buckets: int
    backing_blocks: int

class Policy:
    def __init__(self, pool: Occupancy, settings: PoolSettings) -> None: ...
    def configure(self, settings: PoolSettings) -> None: ...
    def learn(self) -> bool: ...
    def tick(self) -> None: ...
    def priorities(self) -> NDArray[np.uint16] | None: ...
    def victim(self) -> int: ...
