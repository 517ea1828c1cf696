from fusecache.policy.hotspots import Hotspots
from fusecache.policy.multiqueue import Multiqueue

class Smq(Multiqueue):
    hotspots: Hotspots
