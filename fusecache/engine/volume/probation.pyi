from typing import final

@final
class Probation:
    @property
    def size_bytes(self) -> int: ...
    def tick(self) -> None: ...
