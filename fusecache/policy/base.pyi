from enum import IntEnum

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusecache.tunables import PoolSettings

class BucketState(IntEnum):
    ABSENT = 0
    FREE = 1
    OPEN = 2
    CLOSED = 3
    EMPTYING = 4
    RETIRED = 5
    RESERVED = 6

@disjoint_base
class Occupancy:
    bucket_shift: int
    bucket_count: int
    data_buckets: int
    free_buckets: int
    backing_blocks: int

@disjoint_base
class Policy:
    def __init__(self, pool: Occupancy, settings: PoolSettings) -> None: ...
    def configure(self, settings: PoolSettings) -> None: ...
    def learn(self) -> bool: ...
    def tick(self) -> None: ...
    def priorities(self) -> NDArray[np.uint16] | None: ...
    def victim(self) -> int: ...
