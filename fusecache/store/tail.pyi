from collections.abc import Callable

from typing_extensions import disjoint_base

TAIL_BYTES: int

@disjoint_base
class Tail:
    limit: int
    stopped: bool
    doubled: bool
    on_filling: Callable[[], None]
    committed: int
    def __init__(self, memory: memoryview | bytearray) -> None: ...
    @property
    def head(self) -> int: ...
    def has_room(self, records: int) -> bool: ...
    def uncommitted(self) -> bytes: ...
