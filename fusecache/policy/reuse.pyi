from fusecache.policy.arena import Arena

class ReuseTable:
    def __init__(self, arena: Arena, capacity_blocks: int) -> None: ...
