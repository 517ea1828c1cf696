"""The policies by name."""

from fusecache.policy.adaptive import Adaptive
from fusecache.policy.base import Occupancy
from fusecache.policy.lru import Lru
from fusecache.policy.ranked import Fifo, Random, RankedPolicy
from fusecache.policy.smq import Smq
from fusecache.tunables import PoolSettings

BY_NAME: dict[str, type[RankedPolicy]] = {
    "lru": Lru,
    "fifo": Fifo,
    "random": Random,
    "smq": Smq,
    "adaptive": Adaptive,
}
_BYTES_PER_BLOCK = {"smq": 15, "adaptive": 5}
_BYTES_PER_BUCKET = 16


def make_policy(pool: Occupancy, settings: PoolSettings) -> RankedPolicy:
    return BY_NAME[settings.cache_replacement_policy](pool, settings)


def policy_bytes(name: str, blocks: int, buckets: int) -> int:
    """The RAM that a policy adds to the index, but for a fixed part of under 300 KiB."""
    return _BYTES_PER_BLOCK.get(name, 0) * blocks + _BYTES_PER_BUCKET * buckets
