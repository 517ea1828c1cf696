"""The work of `fusecache verify`: passes over the same random blocks, compared by checksum.

It uses plain system calls and none of the engine's device code, so that it cannot share the engine's faults.
"""

import errno
import math
import mmap
import os
import random
import stat
import threading
import time
import zlib
from array import array
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field

from fusecache.errors import FusecacheError
from fusecache.text import printable
from fusecache_cli.progress import Report

UNKNOWN = -1  # in place of the checksum of a block that could not be read or written
MOST_FAULTS = 1000


class Target:
    """An open file or block device. I/O is direct where it can be: the page cache would hide the device."""

    def __init__(self, path: str, buffered: int, direct: int | None) -> None:
        self.path, self._buffered, self._direct = path, buffered, direct
        self.size_bytes = os.lseek(buffered, 0, os.SEEK_END)

    def transfer(
        self, call: Callable[[int, list[memoryview], int], int], data: memoryview, offset: int
    ) -> None:
        done = None
        if self._direct is not None:
            try:
                done = call(self._direct, [data], offset)
            except OSError as error:
                if error.errno != errno.EINVAL:  # not whole sectors, as at the end of a file of an odd size
                    raise
        if done is None:
            os.posix_fadvise(self._buffered, offset, len(data), os.POSIX_FADV_DONTNEED)
            done = call(self._buffered, [data], offset)
        if done != len(data):
            raise OSError(errno.EIO, f"only {done} of {len(data)} bytes were transferred")

    def flush(self) -> None:
        try:
            os.fsync(self._buffered)
        except OSError as error:
            raise FusecacheError(f"cannot flush {printable(self.path)}: {error.strerror}") from None


@contextmanager
def open_target(path: str, *, writing: bool = False) -> Iterator[Target]:
    mode = os.stat(path).st_mode
    if not (stat.S_ISREG(mode) or stat.S_ISBLK(mode)):
        raise FusecacheError(
            f"{printable(path)} is not a file or a block device; name an image, as in MNT/NAME"
        )
    flags = os.O_RDWR if writing else os.O_RDONLY
    # O_EXCL makes the kernel refuse a block device that is mounted.
    buffered = os.open(path, flags | (os.O_EXCL if writing and stat.S_ISBLK(mode) else 0))
    try:
        direct = os.open(path, flags | os.O_DIRECT)
    except OSError:
        direct = None
    try:
        yield Target(path, buffered, direct)
    finally:
        os.close(buffered)
        if direct is not None:
            os.close(direct)


@dataclass(frozen=True)
class Fault:
    offset: int
    length: int
    reason: str


@dataclass(frozen=True)
class PassResult:
    name: str
    requests: int
    seconds: float

    @property
    def iops(self) -> float:
        return self.requests / self.seconds


@dataclass
class Verifier:
    """The first pass chooses the blocks, for as long as it may. Each later pass reads exactly those."""

    start: int
    length: int
    block_bytes: int
    depth: int
    seed: int
    passes: list[PassResult] = field(default_factory=list)
    faults: dict[int, Fault] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.blocks = -(-self.length // self.block_bytes)
        self._order = _Shuffle(self.blocks, self.seed)
        # Worker w takes places w, w + depth, ... of the order, so that no two ever share a block.
        self._checksums = [array("q") for _ in range(self.depth)]
        self._done = [0] * self.depth
        self._stop = threading.Event()

    @property
    def blocks_chosen(self) -> int:
        return sum(map(len, self._checksums))

    def choose(self, name: str, target: Target, seconds: float, writing: bool, report: Report) -> None:
        began = time.monotonic()

        def work(worker: int, buffer: memoryview) -> Iterator[None]:
            content = random.Random(f"{self.seed}/{worker}") if writing else None
            for place in range(worker, self.blocks, self.depth):
                self._checksums[worker].append(self._visit(target, place, buffer, content))
                yield
                if time.monotonic() - began >= seconds:
                    return

        self._run(
            name, work, lambda done: report(max(done / self.blocks, (time.monotonic() - began) / seconds), 1)
        )
        if writing:
            target.flush()

    def compare(self, name: str, target: Target, reason: str, report: Report) -> None:
        def work(worker: int, buffer: memoryview) -> Iterator[None]:
            for turn, expected in enumerate(self._checksums[worker]):
                place = worker + turn * self.depth
                found = self._visit(target, place, buffer)
                if found != expected and UNKNOWN not in (found, expected):
                    self._note(place, reason)
                yield

        total = self.blocks_chosen
        self._run(name, work, lambda done: report(done, total))

    def _run(
        self, name: str, work: Callable[[int, memoryview], Iterator[None]], show: Callable[[int], None]
    ) -> None:
        def drive(worker: int) -> None:
            for _ in work(worker, memoryview(mmap.mmap(-1, self.block_bytes))):
                self._done[worker] += 1
                if self._stop.is_set() or len(self.faults) >= MOST_FAULTS:
                    return

        if len(self.faults) >= MOST_FAULTS:
            return
        self._done = [0] * self.depth
        began = time.perf_counter()
        with ThreadPoolExecutor(self.depth) as threads:
            try:
                workers = [threads.submit(drive, worker) for worker in range(self.depth)]
                while wait(workers, timeout=0.1).not_done:
                    show(sum(self._done))
            except BaseException:
                self._stop.set()
                raise
        for worker in workers:
            worker.result()
        self.passes.append(PassResult(name, sum(self._done), time.perf_counter() - began))

    def _visit(
        self, target: Target, place: int, buffer: memoryview, content: random.Random | None = None
    ) -> int:
        """Reads a block, or writes it if there is `content`. Returns its checksum."""
        offset, length = self._range_at(place)
        data = buffer[:length]
        if content:
            data[:] = content.randbytes(length)
        try:
            target.transfer(os.pwritev if content else os.preadv, data, offset)
        except OSError as error:
            self._note(place, f"cannot {'write' if content else 'read'} {target.path}: {error.strerror}")
            return UNKNOWN
        return zlib.crc32(data)

    def _range_at(self, place: int) -> tuple[int, int]:
        offset = self._order[place] * self.block_bytes
        return self.start + offset, min(self.block_bytes, self.length - offset)

    def _note(self, place: int, reason: str) -> None:
        offset, length = self._range_at(place)
        self.faults.setdefault(offset, Fault(offset, length, reason))


class _Shuffle:
    """The numbers below `count`, each once, in a scattered order that takes no memory."""

    def __init__(self, count: int, seed: int) -> None:
        self._count = count
        self._first = random.Random(seed).randrange(count)
        # Steps of the golden section spread any number of places evenly over the whole range.
        self._step = round(count * 0.618)
        while math.gcd(self._step, count) != 1:
            self._step += 1

    def __getitem__(self, place: int) -> int:
        return (self._first + place * self._step) % self._count
