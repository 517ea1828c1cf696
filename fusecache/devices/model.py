"""A disk in memory that suffers exactly the faults that fusecache promises to survive.

Unflushed writes are lost, reordered or torn at sector edges; bytes rot; transfers fail or hang; the device
vanishes and returns; a failed flush drops what it covered. Everything random follows from the seed.
"""

import errno
import math
import os
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import trio

from fusecache.devices.core import Device, Io, Op
from fusecache.devices.medium import Medium
from fusecache.devices.timing import Timing, call_at

# Cuts that keep nothing, everything, and all but a little each find faults that even odds rarely do.
SURVIVAL_ODDS = (0.0, 0.2, 0.5, 0.5, 0.8, 0.95, 1.0)


@dataclass(eq=False)
class Fault:
    """Fails the next `times` transfers of these kinds that touch the range. A flush touches every range."""

    ops: tuple[Op, ...]
    error: int
    start: int
    end: float
    times: float
    hits: int = 0
    spared: int = 0  # so many succeed first

    def strikes(self, io: Io) -> bool:
        touches = io.op == Op.FLUSH or (io.offset < self.end and self.start < io.offset + io.length)
        if io.op not in self.ops or not touches:
            return False
        self.spared -= 1
        return self.spared < 0 and self.hits < self.times


class Trim(Io):
    """A ZERO whose caller may stop waiting."""

    def __init__(self, offset: int, length: int) -> None:
        super().__init__(Op.ZERO, offset, length)
        self.ended, self.error = trio.Event(), 0

    def complete(self, error: int) -> None:
        self.error = error
        self.ended.set()


class ModelDevice(Device):
    """Without a `timing`, a transfer completes inside `submit`.

    `on_change` is called with each write, zero and flush that has taken effect, just before it completes.
    It may cut the power; that transfer then fails. The counters count transfers that took effect.
    """

    def __init__(
        self,
        size_bytes: int,
        *,
        name: str = "model",
        timing: Timing | None = None,
        seed: int = 0,
        holds_data: bool = True,
        sector_bytes: int = 512,
        zeroes_cheaply: bool = True,
        read_only: bool = False,
        tells_modified: bool = True,
    ) -> None:
        self.location, self.identity = name, f"model:{name}"
        self.size_bytes = self.actual_bytes = size_bytes
        self.sector_bytes, self.zeroes_cheaply, self.read_only = sector_bytes, zeroes_cheaply, read_only
        self.holds_data, self.tells_modified = holds_data, tells_modified
        self.timing, self.clock = timing, trio.current_time
        self.medium = Medium()
        self.faults: list[Fault] = []
        self.on_change: Callable[[Io], None] | None = None
        self.present = True
        self.modified = 1
        self.reads = self.writes = self.flushes = self.zeroes = 0
        self.read_bytes = self.written_bytes = self.zeroed_bytes = 0
        self._random = random.Random(seed)
        self._in_flight: dict[Io, object] = {}
        self._hung: list[Callable[[], None]] | None = None

    # The device protocol

    def submit(self, io: Io) -> None:
        if not self.present:
            return io.complete(errno.EIO)
        # An Io may be submitted again after a power cut failed it; the ticket tells the two apart.
        ticket = self._in_flight[io] = object()
        covered = self.medium.changes_made
        if self.timing is None:
            return self._finish(io, ticket, covered, None)
        # A read sees the content at any moment of its flight, so both ends are tried.
        seen = None
        if io.op == Op.READ and self.holds_data and self._random.random() < 0.5:
            seen = self.medium.read(io.offset, io.length)
        when = self.timing.finish_time(io, trio.current_time(), self.actual_bytes)
        return call_at(when, partial(self._finish, io, ticket, covered, seen))

    async def trim(self, offset: int, length: int) -> None:
        self.submit(io := Trim(offset, length))
        await io.ended.wait()
        if io.error:
            raise OSError(io.error, os.strerror(io.error))

    async def measure(self) -> int:
        if not self.present:
            raise OSError(errno.EIO, "Input/output error")
        self.size_bytes = self.actual_bytes
        return self.size_bytes

    async def modified_ns(self) -> int | None:
        return self.modified if self.tells_modified else None

    async def aclose(self) -> None:
        """Fails the transfers that hang. The model can be used again, as a disk can be opened again."""
        if self._hung is not None:
            self._abandon_transfers()

    # The content, from behind the device's back

    def peek(self, offset: int = 0, length: int | None = None, *, durable: bool = False) -> bytes:
        """What a read would return, or with `durable` what no power cut could take away."""
        read = self.medium.read_durable if durable else self.medium.read
        return read(offset, self.actual_bytes - offset if length is None else length)

    def poke(self, offset: int, data: bytes) -> None:
        """Writes durably, as another program would."""
        self.medium.overwrite(offset, len(data), bytes(data))
        self.modified += 1

    def rot(self, offset: int, mask: int = 0xFF) -> None:
        """Flips bits of one byte, and leaves the modification time alone."""
        self.medium.overwrite(offset, 1, bytes([self.medium.read(offset, 1)[0] ^ mask]))

    def resize(self, size_bytes: int) -> None:
        """Grows or shrinks the disk. As with a real one, `size_bytes` follows at the next `measure`."""
        if size_bytes < self.actual_bytes:
            self.medium.overwrite(size_bytes, self.actual_bytes - size_bytes, None)
        self.actual_bytes = size_bytes
        self.modified += 1

    def copy(self, *, timing: Timing | None = None, seed: int = 0) -> "ModelDevice":
        """A healthy twin with the same identity, content and unflushed writes."""
        twin = ModelDevice(self.actual_bytes, name=self.location, timing=timing, seed=seed)
        for name in ("identity", "sector_bytes", "zeroes_cheaply", "read_only", "holds_data"):
            setattr(twin, name, getattr(self, name))
        twin.medium, twin.modified, twin.tells_modified = (
            self.medium.copy(),
            self.modified,
            self.tells_modified,
        )
        return twin

    # Faults

    def power_cut(self, *, survival: float | None = None, stay_off: bool = False) -> None:
        """Leaves each sector with its flushed value or a later written one.

        Each unflushed write, or torn part of one, stays with probability `survival` (by default drawn anew
        for each cut). Writes in flight take part. All transfers in flight fail with EIO, but only after this
        returns, so that several devices can be cut at one instant. With `stay_off`, so does every later
        transfer until `come_back`: that keeps a dying program from writing after the cut.
        """
        for io in self._in_flight:
            if io.op in (Op.WRITE, Op.ZERO) and not self._refusal(io):
                self._change(io)
        odds = self._random.choice(SURVIVAL_ODDS) if survival is None else survival
        self.medium.lose(self.medium.changes_made, self._random, odds)
        self._abandon_transfers()
        self._hung = None
        self.present = not stay_off

    def vanish(self, *, keeps_cache: bool = False) -> None:
        """Fails every transfer until `come_back`. Unless it `keeps_cache`, it also loses its power."""
        if keeps_cache:
            self._abandon_transfers()
        else:
            self.losses += self.medium.unflushed_bytes > 0
            self.power_cut()
        self.present = False

    def come_back(self) -> None:
        self.present = True

    def hang(self) -> None:
        """No transfer ends until `release`."""
        if self._hung is None:
            self._hung = []

    def release(self) -> None:
        hung, self._hung = self._hung or [], None
        for finish in hung:
            finish()

    def fail(
        self, *ops: Op, error: int = errno.EIO, start: int = 0, end: float = math.inf, times: float = math.inf
    ) -> Fault:
        """Adds a fault, for all kinds of transfer if none is named.

        A failed write changes nothing. A failed flush drops some or all of the writes that it covered.
        """
        self.faults.append(Fault(ops or tuple(Op), error, start, end, times))
        return self.faults[-1]

    def heal(self) -> None:
        self.faults.clear()

    def _abandon_transfers(self) -> None:
        abandoned, self._in_flight = self._in_flight, {}
        for io in abandoned:
            call_at(-math.inf, partial(io.complete, errno.EIO))

    def _finish(self, io: Io, ticket: object, covered: int, seen: bytes | None) -> None:
        if self._in_flight.get(io) is not ticket:
            return
        if self._hung is not None:
            self._hung.append(partial(self._finish, io, ticket, covered, seen))
            return
        error = self._refusal(io) or self._fault(io, covered)
        if not error:
            self._perform(io, covered, seen)
        if self._in_flight.pop(io, None) is ticket:
            io.complete(error)

    def _refusal(self, io: Io) -> int:
        if io.offset + io.length > self.actual_bytes:
            return errno.EINVAL
        return errno.EROFS if self.read_only and io.op in (Op.WRITE, Op.ZERO) else 0

    def _fault(self, io: Io, covered: int) -> int:
        for fault in self.faults:
            if fault.strikes(io):
                fault.hits += 1
                if io.op == Op.FLUSH:
                    self.medium.lose(covered, self._random, self._random.choice((0.0, 0.5)))
                return fault.error
        return 0

    def _perform(self, io: Io, covered: int, seen: bytes | None) -> None:
        op = io.op
        if op == Op.READ:
            self.reads += 1
            self.read_bytes += io.length
            if self.holds_data:
                io.view()[:] = self.medium.read(io.offset, io.length) if seen is None else seen
            return
        if op == Op.FLUSH:
            self.flushes += 1
            self.medium.flush(covered)
        elif op == Op.WRITE:
            self.writes += 1
            self.written_bytes += io.length
            self._change(io)
        else:
            self.zeroes += 1
            self.zeroed_bytes += io.length
            self._change(io)
        if self.on_change is not None:
            self.on_change(io)

    def _change(self, io: Io) -> None:
        self.modified += 1
        if self.holds_data and io.op == Op.WRITE:
            self.medium.write(io.offset, bytes(io.view()))
        elif self.holds_data:
            self.medium.zero(io.offset, io.length)
