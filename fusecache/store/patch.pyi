from fusecache.store.transfer import Fetch

class Patch(Fetch):
    first_sectors: int
    last_sectors: int
