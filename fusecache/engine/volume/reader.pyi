from typing import final

from typing_extensions import disjoint_base

from fusecache.devices.core import Io
from fusecache.engine.volume.request import Request
from fusecache.engine.volume.router import Router

@final
class BackingRead(Io): ...

@disjoint_base
class Reader(Router):
    fills_barred: bool
    def cancel_fills(self, first: int, end: int) -> None: ...
    def note_drain(self, change: int) -> None: ...
    def unwatch(self, request: Request) -> None: ...
