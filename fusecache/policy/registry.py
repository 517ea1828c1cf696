"""The policies by name."""

from fusecache.policy.base import Occupancy, Policy
from fusecache.tunables import PoolSettings


def make_policy(pool: Occupancy, settings: PoolSettings) -> Policy:
    return Policy(pool, settings)
