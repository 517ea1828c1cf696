"""Which values each sector of a good disk with a volatile write cache may hold. Imports nothing of ours.

Time is a counter of events. One write *replaces* another if it began after the other had ended, and
succeeded. A read may return any value that was not replaced when the read began. A crash may leave any value
whose replacement was not covered by a flush.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import repeat

SECTOR = 512
ZEROS = bytes(SECTOR)


class BrokenPromise(AssertionError):
    pass


@dataclass(slots=True, eq=False)
class Write:
    began: float
    ended: float = math.inf
    succeeded: bool = False
    through: bool = False  # a flush must put it on the backing device
    sectors: range = range(0)
    torn: frozenset = frozenset()  # the sectors that it covers in part


FLUSHED = Write(-1, -1)
CRASHED = Write(-1, -1)


@dataclass(slots=True, eq=False)
class Read:
    offset: int
    sectors: range
    expected: list
    choices: dict = field(default_factory=dict)  # for the sectors that have more than one value


def sectors_of(offset, length):
    return range(offset // SECTOR, (offset + length + SECTOR - 1) // SECTOR)


def stamped(tag, sectors):
    """Data for these sectors in which each differs from every other, and says where it is from."""
    return b"".join([b"%7d@%-8d" % (tag, sector) * (SECTOR // 16) for sector in sectors])


def _told(value):
    if not any(value):
        return "zeros"
    runs = dict.fromkeys(value[at : at + 16].strip() for at in range(0, len(value), 16))
    return "|".join(repr(run)[2:-1].replace(r"\x00", "") or "zeros" for run in list(runs)[:5])


class Reference:
    """Only the sectors in `content` may be written; all others are zeros."""

    def __init__(self, name, content):
        self.name = name
        self.forgetful = False  # a fault may have dropped unflushed writes, with no crash
        self._clock = self.last_flush = 0
        self._flushed = content
        self._history = {}  # sector: [(value, write)], for those with writes that no flush has settled
        self._writes = []
        self._reads = []

    def _now(self):
        self._clock += 1
        return self._clock

    def _visible(self, sector):
        history = self._history.get(sector)
        if history is None:
            return [self._flushed[sector]]
        if self.forgetful or history[-1][1] is CRASHED:
            return [value for value, _ in history]
        newest = max([write.began for _, write in history if write.succeeded], default=-1)
        return [value for value, write in history if write.ended >= newest]

    # Writes

    @staticmethod
    def _torn(offset, length):
        return frozenset(edge // SECTOR for edge in (offset, offset + length) if edge % SECTOR)

    def may_write(self, offset, length):
        """Writes may overlap, but not in a sector that one of them covers only in part."""
        sectors, torn = sectors_of(offset, length), self._torn(offset, length)
        return not any(
            sector in sectors and sector in other.sectors
            for other in self._writes
            for sector in torn | other.torn
        )

    def begin_write(self, offset, length, data=None):
        """Without `data`, a discard."""
        write = Write(self._now(), sectors=sectors_of(offset, length), torn=self._torn(offset, length))
        for sector in filter(self._flushed.__contains__, write.sectors):
            at = sector * SECTOR - offset
            if sector in write.torn:
                low, high = max(-at, 0), min(length - at, SECTOR)
                part = bytes(high - low) if data is None else data[at + low : at + high]
                values = {old[:low] + part + old[high:] for old in self._visible(sector)}
            else:
                values = (ZEROS if data is None else data[at : at + SECTOR],)
            history = self._history.get(sector) or [(self._flushed[sector], FLUSHED)]
            self._history[sector] = history + [(value, write) for value in values]
            for read in self._reads:
                if sector in read.sectors:
                    read.choices.setdefault(sector, [read.expected[sector - read.sectors.start]]).extend(
                        values
                    )
        self._writes.append(write)
        return write

    def end_write(self, write, succeeded, through=False):
        write.ended, write.succeeded, write.through = self._now(), succeeded, through
        self._writes.remove(write)

    def begin_flush(self):
        self.last_flush = self._now()
        return self.last_flush

    def demand_home(self, since, until):
        """A flush must put on the backing device what was written between these two times."""
        writes = {write for history in self._history.values() for _, write in history if write.succeeded}
        # Copies, as other worlds share these writes.
        due = {
            each: replace(each, through=True) for each in writes if since < each.began < each.ended < until
        }
        for sector, history in self._history.items():
            self._history[sector] = [(value, due.get(write, write)) for value, write in history]

    def end_flush(self, began):
        """After a flush that succeeded. Returns the sectors that it must have put on the backing device."""
        through = []
        for sector, history in list(self._history.items()):
            covered = [write.began for _, write in history if write.succeeded and write.ended < began]
            if not covered:
                continue
            newest = max(covered)
            history = self._history[sector] = [each for each in history if each[1].ended >= newest]
            if all(write.through for _, write in history):
                through.append(sector)
            if len(history) == 1:
                self._flushed[sector] = self._history.pop(sector)[0][0]
        return through

    def forgive(self):
        """The user has accepted that unflushed writes may be lost, so a flush no longer vouches for them."""
        doubted = {}
        for sector, history in self._history.items():
            self._history[sector] = [
                (
                    value,
                    doubted.setdefault(write, replace(write, succeeded=False)) if write.succeeded else write,
                )
                for value, write in history
            ]

    def overwrite(self, offset, data):
        """Whole sectors were written durably by somebody else, while no request was under way."""
        for sector in sectors_of(offset, len(data)):
            self._history.pop(sector, None)
            self._flushed[sector] = data[sector * SECTOR - offset :][:SECTOR]

    # Reads

    def begin_read(self, offset, length):
        sectors = sectors_of(offset, length)
        read = Read(offset, sectors, list(map(self._flushed.get, sectors, repeat(ZEROS))))
        for sector in filter(sectors.__contains__, self._history):
            read.choices[sector] = self._visible(sector)
        self._reads.append(read)
        return read

    def end_read(self, read, data, what="a read"):
        """`data` is None if the read failed."""
        self._reads.remove(read)
        if data is None:
            return
        first, skip = divmod(read.offset, SECTOR)
        for sector, choices in read.choices.items():
            read.expected[sector - first] = self._match(read, sector, data, choices, what)
        if not b"".join(read.expected).startswith(data, skip):
            for sector, expected in zip(read.sectors, read.expected, strict=True):
                self._match(read, sector, data, [expected], what)

    def _match(self, read, sector, data, choices, what):
        at = sector * SECTOR - read.offset
        found, skip = (data[at : at + SECTOR], 0) if at >= 0 else (data[: at + SECTOR], -at)
        for value in choices:
            if value.startswith(found, skip):
                return value
        raise self._broken(what, sector, found, choices)

    def _broken(self, what, sector, found, choices):
        return BrokenPromise(
            f"{self.name}: {what} found {_told(found)} in sector {sector} (block {sector // 8}), "
            f"not {' or '.join(dict.fromkeys(map(_told, choices)))}"
        )

    def check(self, offset, data, what):
        """As a read that takes no time."""
        self.end_read(self.begin_read(offset, len(data)), data, what)

    def check_durable(self, sector, found, what):
        """Whether a crash may leave this value."""
        choices = [value for value, _ in self._history.get(sector, ())] or [self._flushed.get(sector, ZEROS)]
        if not any(each.startswith(found) for each in choices):
            raise self._broken(what, sector, found, choices)

    # Crashes

    def after_crash(self, *, keeps_acknowledged):
        """A new reference for the disk as it is after a crash now. Writes under way have failed."""
        after = Reference(self.name, self._flushed.copy())
        after._clock, after.last_flush = self._now(), self.last_flush
        after.forgetful = self.forgetful and keeps_acknowledged
        if keeps_acknowledged:
            failed = {write: replace(write, ended=after._now()) for write in self._writes}
            for sector, history in self._history.items():
                after._history[sector] = [(value, failed.get(write, write)) for value, write in history]
        else:
            for sector, history in self._history.items():
                after._history[sector] = [(value, CRASHED) for value, _ in history]
        return after

    def settle(self, offset, data):
        """Checks whole sectors that were read after a crash. What was in doubt must now stay as it is."""
        self.check(offset, data, "the first read after a crash")
        for sector in list(filter(sectors_of(offset, len(data)).__contains__, self._history)):
            if all(write is CRASHED for _, write in self._history[sector]):
                at = sector * SECTOR - offset
                self._flushed[sector] = data[at : at + SECTOR].ljust(SECTOR, b"\0")
                del self._history[sector]
