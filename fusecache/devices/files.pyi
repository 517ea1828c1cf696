from collections.abc import Callable
from typing import TypeVar

import outcome
import trio
from typing_extensions import disjoint_base

from fusecache.devices.local import OpenedFile
from fusecache.devices.queued import QueuedDevice, Transfer

_T = TypeVar("_T")

@disjoint_base
class FileDevice(QueuedDevice):
    opened: OpenedFile
    def __init__(self, opened: OpenedFile) -> None: ...
    async def ask(self, question: Callable[[], _T]) -> _T: ...

@disjoint_base
class RingFile(FileDevice): ...

class ThreadFile(FileDevice):
    def work(self, transfer: Transfer) -> int: ...

class MemoryFile(ThreadFile): ...

def finish_from_thread(
    token: trio.lowlevel.TrioToken, transfer: Transfer, outcome: outcome.Outcome[int]
) -> None: ...
def device_for(opened: OpenedFile) -> FileDevice: ...
