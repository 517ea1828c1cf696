from typing import final

from fusecache.devices.core import Device, Io
from fusecache.devices.guard import Guard

WRITE_BUFFER_BYTES: int

@final
class Held(Io): ...

@final
class Follower: ...

@final
class OverlaidRead(Io): ...

@final
class WriteBuffer(Device):
    def __init__(self, memory: memoryview, owner: int, guard: Guard) -> None: ...

def share_write_buffer(memory: memoryview, guards: dict[int, Guard]) -> None: ...
def forget_failed_writes(guard: Guard) -> None: ...
