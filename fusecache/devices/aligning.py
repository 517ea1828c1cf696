"""Turns transfers of any offset and length into the whole blocks that O_DIRECT and some NBD servers demand.

Sending only the odd ones through the page cache would be simpler, but a dirty page there can overwrite a
direct write to another sector of the same page.
"""

import errno
from collections.abc import Callable, Collection, Generator
from typing import Protocol

from fusecache.devices.core import Buffer, Io, Op

ZEROS_PER_WRITE = 1 << 20

Steps = Generator["_Step", None, None]


class _Step(Io):
    then: Callable[[int], None]

    def complete(self, error: int) -> None:
        self.then(error)


class UnderWay(Protocol):
    op: Op
    offset: int
    length: int


class Aligner:
    """A write to part of a block is a *patch*: read, change, write. Nothing may write there meanwhile."""

    def __init__(
        self, enqueue: Callable[[Io], None], transfers: Collection[UnderWay], alignment: Callable[[], int]
    ) -> None:
        self._enqueue, self._transfers, self._alignment = enqueue, transfers, alignment
        self.patches: list[Io] = []  # those under way, and every write that waits for or behind one
        self._running: set[Io] = set()

    def submit(self, io: Io) -> None:
        if io.op in (Op.WRITE, Op.ZERO):
            self.patches.append(io)
            self.advance()
        elif self._is_aligned(io):
            self._enqueue(io)
        else:
            self._run(self._read(io), io.complete)

    def advance(self) -> None:
        """Starts the writes that no longer have to wait."""
        while (io := self._next_ready()) is not None:
            if self._is_aligned(io):
                self.patches.remove(io)
                self._enqueue(io)
            else:
                self._start_patch(io)

    def write_zeros(self, io: Io) -> None:
        """Does an aligned ZERO on a device that has no such command."""
        self.patches.insert(0, io)
        self._start_patch(io, self._zeros(io.offset, io.offset + io.length))

    def fail_waiting(self) -> None:
        for io in [each for each in self.patches if each not in self._running]:
            self.patches.remove(io)
            io.complete(errno.EIO)

    def _is_aligned(self, io: Io) -> bool:
        return (io.offset | io.length | io.start) % self._alignment() == 0

    def _blocks(self, offset: int, length: int) -> tuple[int, int]:
        block, end = self._alignment(), offset + length
        return offset - offset % block, end + -end % block

    def _next_ready(self) -> Io | None:
        taken = [self._blocks(io.offset, io.length) for io in self._running]
        writing = None
        for io in self.patches:
            if io in self._running:
                continue
            start, end = self._blocks(io.offset, io.length)
            if not any(start < high and low < end for low, high in taken):
                if self._is_aligned(io):
                    return io
                if writing is None:
                    writing = [each for each in self._transfers if each.op in (Op.WRITE, Op.ZERO)]
                if not any(start < each.offset + each.length and each.offset < end for each in writing):
                    return io
            taken.append((start, end))
        return None

    def _start_patch(self, io: Io, steps: Steps | None = None) -> None:
        def finish(error: int) -> None:
            self._running.remove(io)
            self.patches.remove(io)
            io.complete(error)

        self._running.add(io)
        if steps is None:
            steps = self._zero(io) if io.op == Op.ZERO else self._write(io.offset, io.view())
        self._run(steps, finish)

    def _run(self, steps: Steps, finish: Callable[[int], None], error: int = 0) -> None:
        step = None if error else next(steps, None)
        if step is None:
            return finish(error)
        step.then = lambda result: self._run(steps, finish, result)
        return self._enqueue(step)

    def _read(self, io: Io) -> Steps:
        start, end = self._blocks(io.offset, io.length)
        bounce = Buffer.empty(end - start)
        yield _Step(Op.READ, start, end - start, bounce)
        io.view()[:] = bounce.view()[io.offset - start :][: io.length]

    def _write(self, offset: int, data: bytes | memoryview) -> Steps:
        block = self._alignment()
        start, end = self._blocks(offset, len(data))
        bounce = Buffer.empty(end - start)
        edges = {edge - edge % block for edge in (offset, offset + len(data)) if edge % block}
        for edge in edges:
            yield _Step(Op.READ, edge, block, bounce, edge - start)
        bounce.view()[offset - start :][: len(data)] = data
        yield _Step(Op.WRITE, start, end - start, bounce)

    def _zero(self, io: Io) -> Steps:
        block = self._alignment()
        head = min(-io.offset % block, io.length)
        tail = (io.length - head) % block
        if head:
            yield from self._write(io.offset, bytes(head))
        if io.length > head + tail:
            yield _Step(Op.ZERO, io.offset + head, io.length - head - tail)
        if tail:
            yield from self._write(io.offset + io.length - tail, bytes(tail))

    def _zeros(self, start: int, end: int) -> Steps:
        zeros = Buffer(min(ZEROS_PER_WRITE, end - start))
        for offset in range(start, end, zeros.size):
            yield _Step(Op.WRITE, offset, min(zeros.size, end - offset), zeros)
