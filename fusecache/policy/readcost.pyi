from typing import final

@final
class ReadCost:
    fixed_blocks: float
    most_blocks: int
    def note(self, blocks: float, seconds: float, transfers: int, continued: bool) -> None: ...
