from typing import final

from fusecache.policy.readcost import ReadCost

@final
class Planner:
    most_bytes: int
    cost: ReadCost
