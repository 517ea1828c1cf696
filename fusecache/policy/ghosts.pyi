from fusecache.policy.arena import Arena

class Ghosts:
    def __init__(self, arena: Arena, count: int) -> None: ...
