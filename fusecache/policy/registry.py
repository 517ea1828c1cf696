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


def make_policy(pool: Occupancy, settings: PoolSettings) -> RankedPolicy:
    return BY_NAME[settings.cache_replacement_policy](pool, settings)
