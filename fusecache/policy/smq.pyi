from typing import final

from fusecache.policy.hotspots import Hotspots
from fusecache.policy.multiqueue import Multiqueue

@final
class Smq(Multiqueue):
    hotspots: Hotspots
    def size_hotspots(self) -> None: ...
