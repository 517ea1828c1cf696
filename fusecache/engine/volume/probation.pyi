from typing import final

PROBATION_BYTES: int

@final
class Probation:
    @property
    def size_bytes(self) -> int: ...
    def tick(self) -> None: ...
