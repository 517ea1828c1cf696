"""Tables: our CSV, and the MSR Cambridge one, with or without a header."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fusecache.sim.traces.numbers import NumberReader
from fusecache.sim.traces.requests import Assembler, Op, Requests
from fusecache.sim.traces.rows import Integers, Rows, read_rows
from fusecache.sim.traces.stream import TraceError
from fusecache.text import quoted

SEPARATORS = ",;\t| "
HEADER = "time_us,op,offset,length"
OPS = {
    **dict.fromkeys(("r", "read"), Op.READ),
    **dict.fromkeys(("w", "write"), Op.WRITE),
    **dict.fromkeys(("d", "discard", "t", "trim"), Op.DISCARD),
    **dict.fromkeys(("f", "flush", "sync"), Op.FLUSH),
}
# As powers of ten of a microsecond.
TIME_UNITS = {"ns": -3, "us": 0, "µs": 0, "μs": 0, "ms": 3, "s": 6}
TIME_COLUMNS = {name + unit: power for name in ("time", "timestamp") for unit, power in TIME_UNITS.items()}
ROLES = {
    **dict.fromkeys(TIME_COLUMNS, "time"),
    **dict.fromkeys(("op", "operation", "type", "rw"), "op"),
    **dict.fromkeys(("offset", "offsetbytes"), "offset"),
    **dict.fromkeys(("length", "lengthbytes", "size", "sizebytes"), "length"),
    **dict.fromkeys(("disk", "disknumber"), "disk"),
}
OWN_NAMES = {"timeus", "op", "offset", "length"}
MSR_COLUMNS = ["timestamp", "hostname", "disknumber", "type", "offset", "size", "responsetime"]
MSR_TICK = -1  # 100 ns


@dataclass(frozen=True)
class Layout:
    separator: str
    names: list[str]
    columns: dict[str, int]  # by role
    time_exponent: int
    has_header: bool


def recognise(text: str, line: int) -> Layout | None:
    """The layout, if this line is a header or a row of an MSR trace."""
    for separator in SEPARATORS:
        cells = _cells(text, separator)
        names = [_name(cell) for cell in cells]
        roles = {ROLES.get(name) for name in names}
        # A title may well speak of offsets and sizes, so words between spaces must be the whole header.
        if len(roles - {None}) >= 3 and (separator != " " or None not in roles):
            return _layout(separator, names, line, has_header=True)
        if 6 <= len(cells) <= 7 and names[3] in ("read", "write") and names[2].isdigit():
            return _layout(separator, MSR_COLUMNS, line, has_header=False)
    return None


def refuse_header(text: str, line: int) -> None:
    """Says what is missing, if this line comes close to being a header."""
    for separator in SEPARATORS[:-1]:
        names = [_name(cell) for cell in _cells(text, separator)]
        if sum(name in ROLES for name in names) == 2:
            _layout(separator, names, line, has_header=True)


def refuse_row(text: str, line: int) -> None:
    """Stops at a line that looks like a request, although nothing has said what its columns are."""
    for separator in SEPARATORS[:-1]:
        names = [_name(cell) for cell in _cells(text, separator)]
        numbers = sum(map(str.isdigit, names))
        if numbers >= 4 and len(names) == len(MSR_COLUMNS):
            form = "TIME,HOST,DISK,Read|Write,OFFSET,SIZE,LATENCY"
            raise TraceError(
                f"{quoted(text)} has no header above it, and is not MSR Cambridge's {form}", line
            )
        if numbers >= 2 and any(name in OPS for name in names):
            raise TraceError(f"no header above this row names its columns; add one, such as {HEADER}", line)


def _cells(text: str, separator: str) -> list[str]:
    try:
        return next((rows.row(0) for rows in read_rows(iter([text.encode()]), separator, 1)), [])
    except TraceError:
        return []


def _name(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.lower())


def _layout(separator: str, names: list[str], line: int, has_header: bool) -> Layout:
    columns: dict[str, int] = {}
    for role in dict.fromkeys(ROLES.values()):
        found = [column for column, name in enumerate(names) if ROLES.get(name) == role]
        found = [column for column in found if names[column] in OWN_NAMES] or found
        if len(found) > 1:
            cause = f"columns {found[0] + 1} and {found[1] + 1} could both be the {role}; rename one"
            raise TraceError(cause, line)
        if found:
            columns[role] = found[0]
    if missing := [role for role in ("op", "offset", "length") if role not in columns]:
        raise TraceError(f"the header has no column {' and no '.join(missing)}; it needs {HEADER}", line)
    if {"timestamp", "hostname", "disknumber"} <= set(names):
        columns |= {"time": names.index("timestamp"), "host": names.index("hostname")}
        return Layout(separator, names, columns, MSR_TICK, has_header)
    if "time" not in columns and len(columns) < len(list(filter(None, names))):
        raise TraceError("no column gives the time with its unit; call it time_us, time_ms or time_s", line)
    exponent = TIME_COLUMNS[names[columns["time"]]] if "time" in columns else 0
    return Layout(separator, names, columns, exponent, has_header)


def parse(batches: Iterator[Rows], layout: Layout) -> Iterator[Requests]:
    assembler, numbers, columns = Assembler(), NumberReader(layout.separator), layout.columns
    for rows in batches:
        rows, op = _requests_among(rows, layout)
        transfers = op != Op.FLUSH
        offset, length = np.zeros((2, len(rows)), np.int64)
        offset[transfers], length[transfers] = numbers.sizes(
            rows.where(transfers), (columns["offset"], "offset"), (columns["length"], "length")
        )
        time_us = np.zeros(len(rows), np.int64)
        if "time" in columns:
            time_us = numbers.times_us(rows, columns["time"], "time", layout.time_exponent)
        yield assembler.assemble(rows, time_us, op, _disks(rows, columns, assembler), offset, length)


def _requests_among(rows: Rows, layout: Layout) -> tuple[Rows, Integers]:
    if re.search(rb"#[ \d]", rows.fields.text):
        rows = rows.where(rows.cells(0).lookup(lambda cell: bool(re.match(r"#( |\d|$)", cell))) == 0)
    words = rows.cells(layout.columns["op"])
    op = words.lookup(lambda word: OPS.get(word.lower(), -1))
    for row in np.flatnonzero(op < 0).tolist():
        if not _is_decoration(rows.row(row), layout):
            if words[row]:
                raise rows.error(row, f"the op {quoted(words[row])} is none of R, W, D (discard), F (flush)")
            raise rows.error(row, f"{rows.shown(row)} has no op in column {layout.columns['op'] + 1}")
    rows, width = rows.where(op >= 0), len(layout.names)
    rows.refuse(
        rows.widths > width,
        lambda row: f"the row has {rows.widths[row]} fields, not {width}; is there a separator in a number?",
    )
    return rows, op[op >= 0]


def _is_decoration(cells: list[str], layout: Layout) -> bool:
    """A comment, a rule, a code fence, a row of units, or the header again where files were joined."""
    names = [_name(cell) for cell in cells]
    if names == layout.names or not any(names) or re.match("#[^A-Z]|```", cells[0]):
        return True
    units = {unit for unit, power in TIME_UNITS.items() if power == layout.time_exponent}
    return set(names) <= {"", "b", "byte", "bytes", "rw", *units}


def _disks(rows: Rows, columns: dict[str, int], assembler: Assembler) -> Integers:
    if "disk" not in columns:
        return np.zeros(len(rows), np.int64)
    host, disk = rows.cells(columns.get("host", -1)), rows.cells(columns["disk"])
    pairs = host.places() * len(rows) + disk.places()
    _, first_rows, places = np.unique(pairs, return_index=True, return_inverse=True)
    numbers = np.empty(len(first_rows), np.int64)
    for place in first_rows.argsort():
        row = first_rows[place]
        numbers[place] = assembler.disk_number(f"{host[row]}\0{disk[row]}".casefold())
    return numbers[places]
