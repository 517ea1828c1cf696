from typing_extensions import disjoint_base

from fusecache.policy.arena import Arena

@disjoint_base
class ReuseTable:
    def __init__(self, arena: Arena, capacity_blocks: int) -> None: ...
