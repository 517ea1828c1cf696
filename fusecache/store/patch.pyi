from typing_extensions import disjoint_base

from fusecache.store.transfer import Fetch

@disjoint_base
class Patch(Fetch):
    first_sectors: int
    last_sectors: int
