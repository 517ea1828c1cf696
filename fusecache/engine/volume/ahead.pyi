from typing import final

from typing_extensions import disjoint_base

from fusecache.devices.core import Io
from fusecache.engine.volume.probation import Probation
from fusecache.engine.volume.router import Router
from fusecache.policy.planner import Planner

@final
class Part(Io): ...

@disjoint_base
class Window(Io): ...

@disjoint_base
class Ahead(Router):
    fills_barred: bool
    planner: Planner
    def use_probation(self, probation: Probation) -> None: ...
    @property
    def readahead_wasted_bytes(self) -> int: ...
