from typing_extensions import disjoint_base

from fusecache.policy.arena import Arena

@disjoint_base
class Ghosts:
    def __init__(self, arena: Arena, count: int) -> None: ...
