from typing import final

@final
class Shadows:
    def __new__(cls, room_blocks: int) -> Shadows: ...

@final
class Extents: ...
