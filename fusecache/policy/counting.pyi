from typing_extensions import disjoint_base

from fusecache.policy.multiqueue import Multiqueue

@disjoint_base
class HitCounts(Multiqueue): ...
