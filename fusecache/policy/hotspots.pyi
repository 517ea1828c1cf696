from typing_extensions import disjoint_base

def hotspot_count(capacity_blocks: int) -> int: ...
def region_shift_for(capacity_blocks: int, backing_blocks: int) -> int: ...

@disjoint_base
class Hotspots:
    capacity: int
    region_shift: int
    jump: int
    promote_level: int
    def __init__(self, capacity_blocks: int, region_shift: int) -> None: ...
