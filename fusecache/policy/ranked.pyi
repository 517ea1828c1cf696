from typing_extensions import disjoint_base

from fusecache.policy.base import Policy

@disjoint_base
class RankedPolicy(Policy):
    @property
    def memory_bytes(self) -> int: ...

class Fifo(RankedPolicy): ...
class Random(RankedPolicy): ...
