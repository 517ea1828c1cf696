from fusecache.policy.ranked import RankedPolicy

class Multiqueue(RankedPolicy):
    def level_sizes(self, dirty: bool = False) -> list[int]: ...
