from typing import final

@final
class ReadCost:
    fixed_blocks: float
    most_blocks: int
    def note(self, blocks: int, seconds: float, continued: bool, queued: bool) -> None: ...
