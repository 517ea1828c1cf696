from typing import final

from fusecache.policy.ranked import RankedPolicy

@final
class Adaptive(RankedPolicy): ...
