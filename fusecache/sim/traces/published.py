"""The tables of public trace collections. Most have no header, and are known by the shape of their rows."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal

from fusecache.sim.traces.numbers import NumberReader
from fusecache.sim.traces.requests import Op
from fusecache.units import SECTOR_BYTES

OPS = {
    **dict.fromkeys(("r", "read"), Op.READ),
    **dict.fromkeys(("w", "write"), Op.WRITE),
    **dict.fromkeys(("d", "discard", "t", "trim"), Op.DISCARD),
    **dict.fromkeys(("f", "flush", "sync"), Op.FLUSH),
}
UNIX_SECONDS = (10**8, 10**10)  # from 1973 to 2286

Sample = Iterable[list[Decimal | None]]  # the numbers in the first rows


@dataclass(frozen=True)
class Table:
    """How to read the columns of a table. With the defaults, it is our own CSV."""

    title: str = ""
    names: str = ""  # of the columns. After `*`, they count from the row's end
    marks: str = ""  # the names that give a header away, beside "timestamp"
    shape: str = ""  # a pattern for `shape_of` a row, in which N is any number
    time_exponent: int = 0  # the unit, as a power of ten of a microsecond
    offset_bytes: int | None = None  # the unit, if it is known
    length_bytes: int | None = None
    ops: Mapping[str, Op] = field(default_factory=OPS.copy)
    has_unix_time: bool = False
    has_more_fields: bool = False
    has_unanswered: bool = False  # rows without an op
    is_confirmed_by: Callable[[Sample], bool] = lambda sample: True

    def fits(self, shape: str) -> bool:
        return bool(re.fullmatch(self.shape.replace("N", "[bsun]"), shape))


def _has_fractions_of_seconds(sample: Sample) -> bool:
    times = [row[4] for row in sample if len(row) > 4 and row[4] is not None]
    return any(time % 1 or int(time.as_tuple().exponent) <= -3 for time in times if time < UNIX_SECONDS[1])


def _does_not_count_bytes(sample: Sample) -> bool:
    sizes = [size for row in sample for size in row[1:3] if size is not None]
    return len(sizes) < 8 or any(size % SECTOR_BYTES for size in sizes)


MSR = Table(
    "MSR Cambridge",
    "timestamp hostname disknumber type offset size responsetime",
    marks="hostname disknumber",
    shape="..NO...?",
    time_exponent=-1,
    offset_bytes=1,
    length_bytes=1,
)
PUBLISHED = (
    MSR,
    Table(
        "SPC",
        "asu lba size opcode timestamp",
        marks="asu lba",
        shape="NNN[oO]N.*",
        time_exponent=6,
        length_bytes=1,
        has_more_fields=True,
        is_confirmed_by=_has_fractions_of_seconds,
    ),
    Table(
        "Alibaba",
        "deviceid opcode offset length timestamp",
        marks="deviceid opcode",
        shape="N[oO]NNu",
        offset_bytes=1,
        length_bytes=1,
        has_unix_time=True,
    ),
    Table(
        "Tencent CBS",
        "timestamp offset size iotype volumeid",
        marks="iotype volumeid",
        shape="sNNbN",
        time_exponent=6,
        offset_bytes=SECTOR_BYTES,
        length_bytes=SECTOR_BYTES,
        ops={"0": Op.READ, "1": Op.WRITE},
        has_unix_time=True,
        is_confirmed_by=_does_not_count_bytes,
    ),
    Table(
        "FIU",
        "timestamp pid * lba sectors op major minor md5",  # a process's name may hold spaces
        marks="lba major minor md5",
        shape="NN.*NN[oO]NN.",
        time_exponent=-3,
        length_bytes=SECTOR_BYTES,
        has_more_fields=True,
    ),
    Table(
        "Systor '17",
        "timestamp response iotype lun offset size",
        marks="response iotype lun",
        shape="s.[oO-]NNN",
        time_exponent=6,
        offset_bytes=1,
        length_bytes=1,
        has_unanswered=True,
    ),
)


def shape_of(cells: list[str], numbers: NumberReader) -> str:
    """A letter for each cell.

    A number is `b` if it is 0 or 1, `s` or `u` if it may be Unix time in seconds or microseconds, and else
    `n`. An op is `o`, or `O` as a whole word. An empty cell is `-`, and any other `t`.
    """
    return "".join(_kind(cell.lower(), numbers.value(cell)) for cell in cells)


def _kind(word: str, number: Decimal | None) -> str:
    if number is None:
        return {"": "-", "r": "o", "w": "o", "read": "O", "write": "O"}.get(word, "t")
    first, last = UNIX_SECONDS
    if first <= number < last:
        return "s"
    return "u" if first * 10**6 <= number < last * 10**6 else "b" if number in (0, 1) else "n"
