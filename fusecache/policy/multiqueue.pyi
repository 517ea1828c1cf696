from typing_extensions import disjoint_base

from fusecache.policy.ranked import RankedPolicy

@disjoint_base
class Multiqueue(RankedPolicy):
    def level_sizes(self, dirty: bool = False) -> list[int]: ...
