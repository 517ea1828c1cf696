from typing_extensions import disjoint_base

@disjoint_base
class Arena:
    size_bytes: int
