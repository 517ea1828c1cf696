from typing_extensions import disjoint_base

from fusecache.policy.ranked import RankedPolicy

@disjoint_base
class Lru(RankedPolicy): ...
