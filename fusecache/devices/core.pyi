import sys
from collections.abc import Awaitable, Callable
from enum import IntEnum
from typing import type_check_only

import trio
from typing_extensions import disjoint_base

__pyx_capi__: dict[str, object]

class Op(IntEnum):
    READ = 0
    WRITE = 1
    FLUSH = 2
    ZERO = 3

@disjoint_base
class Buffer:
    size: int
    def __init__(self, size: int) -> None: ...
    @staticmethod
    def empty(size: int) -> Buffer: ...
    @staticmethod
    def copy_of(data: bytes | bytearray | memoryview) -> Buffer: ...
    def view(self) -> memoryview: ...
    if sys.version_info >= (3, 12):
        def __buffer__(self, flags: int, /) -> memoryview: ...
    else:
        @type_check_only
        def __buffer__(self, flags: int, /) -> memoryview: ...

def trim_buffers() -> None: ...

@disjoint_base
class Io:
    op: Op
    offset: int
    length: int
    buffer: Buffer | None
    start: int
    def __init__(
        self, op: Op, offset: int = 0, length: int = 0, buffer: Buffer | None = None, start: int = 0
    ) -> None: ...
    def view(self) -> memoryview: ...
    def complete(self, error: int) -> None: ...

@disjoint_base
class Waiter:
    woken: bool
    def wake(self) -> None: ...
    async def wait(self) -> None: ...

def refuse_abort(raise_cancel: object) -> trio.lowlevel.Abort: ...

@disjoint_base
class AwaitedIo(Io):
    waiter: Waiter
    error: int
    async def result(self) -> None: ...

@disjoint_base
class CallbackIo(Io):
    def __init__(
        self,
        done: Callable[[int], None],
        op: Op,
        offset: int = 0,
        length: int = 0,
        buffer: Buffer | None = None,
    ) -> None: ...

@disjoint_base
class Device:
    location: str  # a path or URI that is safe to show: it holds no credential
    identity: str  # the same for the same disk under any name, and after a reboot
    size_bytes: int
    sector_bytes: int  # the logical sector size
    read_only: bool
    zeroes_cheaply: bool  # a ZERO does not write its whole length
    holds_data: bool  # false for a model that keeps no content, whose reads leave the buffer as it is
    losses: int  # grows when unflushed writes may have vanished outside a FLUSH, as on a reconnect
    # A device that reconnects by itself first awaits this with a reader of the new connection. An answer
    # says how that differs from the disk that was there before; the connection must then not be used.
    sign_of_change: Callable[[Device], Awaitable[str | None]] | None
    clock: Callable[[], float] | None  # of a device that does not run in real time
    @property
    def optimal_bytes(self) -> int: ...
    def set_patience(self, seconds: float) -> None: ...
    def outage(self) -> str | None: ...
    def submit(self, io: Io) -> None: ...
    def begin(
        self, op: Op, offset: int = 0, length: int = 0, buffer: Buffer | None = None, start: int = 0
    ) -> AwaitedIo: ...
    async def read(self, offset: int, length: int) -> Buffer: ...
    async def write(self, offset: int, data: Buffer | bytes | bytearray | memoryview) -> None: ...
    async def flush(self) -> None: ...
    async def zero(self, offset: int, length: int) -> None: ...
    async def trim(self, offset: int, length: int) -> None: ...
    async def measure(self) -> int: ...
    async def modified_ns(self) -> int | None: ...
    async def aclose(self) -> None: ...
