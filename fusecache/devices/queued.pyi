from typing_extensions import disjoint_base

from fusecache.devices.core import Buffer, Device, Io, Op

CLOSE_GRACE_SECONDS: float
MOST_RESENDS: int
RESEND_STEP_SECONDS: float

@disjoint_base
class Transfer:
    op: Op
    offset: int
    length: int
    buffer: Buffer | None
    start: int
    def view(self) -> memoryview: ...
    def finish(self, error: int) -> None: ...
    def may_be_resent(self) -> bool: ...
    async def resend(self) -> None: ...

@disjoint_base
class QueuedDevice(Device):
    alignment: int  # a power of two, for offsets, lengths and places in a buffer
    depth: int  # transfers beyond this many wait their turn
    lock_fd: int  # the device stays locked while any process holds a copy of this descriptor
    closed: bool
    transfers: set[Transfer]
    def enqueue(self, io: Io) -> None: ...
    def start(self, transfer: Transfer) -> None: ...
    def on_idle_after_close(self) -> None: ...
    async def stop_transfers(self) -> None: ...
