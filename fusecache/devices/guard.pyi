from typing import final

from typing_extensions import disjoint_base

from fusecache.devices.core import Device, Io

@final
class GuardedIo(Io): ...

@disjoint_base
class Guard(Device):
    inner: Device | None
    abandoned: bool
    overdue: int
    reads_under_way: int
    last_error: int
    errors_in_a_row: int
    writes_ended: int
    failed_writes: int  # and flushes
    reads_done: int
    read_seconds: float
    errors: int
    read_bytes: int
    written_bytes: int
    data_bytes: int
    held_writes: int
    def __init__(self, inner: Device | None = None) -> None: ...
    def connect(self, inner: Device) -> None: ...
    def now(self) -> float: ...
    @property
    def is_idle(self) -> bool: ...
    def all_losses(self) -> int: ...
    def silent_seconds(self) -> int: ...
    def tick(self, timeout_seconds: int) -> None: ...
    def abandon(self) -> None: ...
