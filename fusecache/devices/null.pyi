from typing_extensions import disjoint_base

from fusecache.devices.core import Device

@disjoint_base
class NullDevice(Device):
    reads: int
    writes: int
    flushes: int
    zeroes: int
    read_bytes: int
    written_bytes: int
    zeroed_bytes: int
    def __init__(self, size_bytes: int, *, name: str = "null") -> None: ...
