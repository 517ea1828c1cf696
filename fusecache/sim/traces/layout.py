"""Which column of a table is which, and in what unit: by its header, or by the shape of its rows."""

import re
from dataclasses import dataclass, replace

from fusecache.sim.traces.numbers import NumberReader
from fusecache.sim.traces.published import MSR, OPS, PUBLISHED, Table, shape_of
from fusecache.sim.traces.rows import read_rows
from fusecache.sim.traces.stream import TraceError
from fusecache.text import quoted
from fusecache.units import SECTOR_BYTES

SEPARATORS = ",;\t| "
HEADER = "time_us,op,offset,length"
SAMPLE_LINES = 100
# As powers of ten of a microsecond.
TIME_UNITS = {"ns": -3, "us": 0, "µs": 0, "μs": 0, "ms": 3, "s": 6}
TIME_COLUMNS = {name + unit: power for name in ("time", "timestamp") for unit, power in TIME_UNITS.items()}
# Patterns for the names of a role's column. If several columns fit, the earliest pattern decides.
ROLES = {
    "time": ("timeus", "|".join(TIME_COLUMNS)),
    "op": ("op", "operation|type|rw", "opcode|iotype"),
    "offset": (
        "offset",
        "offsetbytes",
        "offset(in)?sectors?|offsetinbytes|(start)?(sector|lba)|sectoroffset",
    ),
    "length": (
        "length",
        "lengthbytes|size|sizebytes",
        "(length|size)(inbytes|(in)?sectors?)|(nr?|num)?sectors|sectorcount",
    ),
}
DISK = re.compile(
    "(v?disk|dev|device|drive|lun|vol|volume|asu)(id|uuid|no|nr|num|number|name|index)?|nsid|major|minor"
)
HOST = re.compile("host(name|id)?")


@dataclass(frozen=True)
class Layout:
    separator: str
    names: list[str]
    columns: dict[str, int]  # by role; a negative one counts from the row's end
    disk_columns: list[int]  # which together name the disk
    table: Table
    has_header: bool


def recognise(lines: list[str], line: int) -> Layout | None:
    """The layout, if this line (from 1) is a header, or the first row of a published table."""
    for separator in SEPARATORS:
        cells = _cells(lines[line - 1], separator)
        names = [name_of(cell) for cell in cells]
        roles = set(map(_role, names))
        # A title may well speak of offsets and sizes, so words between spaces must be the whole header.
        if len(roles - {None}) >= 3 and (separator != " " or None not in roles):
            return _layout(separator, names, _table_with(names), line, has_header=True)
        if len(cells) >= 5 and (table := _table_of_rows(lines[line - 1 :][:SAMPLE_LINES], separator)):
            _refuse_other_rows(lines[: line - 1], separator, len(cells), table)
            return _layout(separator, table.names.split(), table, line, has_header=False)
    return None


def _table_with(names: list[str]) -> Table:
    marked = (table for table in PUBLISHED if {"timestamp", *table.marks.split()} <= set(names))
    return next(marked, Table())


def _table_of_rows(lines: list[str], separator: str) -> Table | None:
    numbers = NumberReader(separator)
    shape = shape_of(_cells(lines[0], separator), numbers)
    for table in PUBLISHED:
        sample = (list(map(numbers.value, _cells(text, separator))) for text in lines)
        if table.fits(shape) and table.is_confirmed_by(sample):
            return table
    return None


def _refuse_other_rows(titles: list[str], separator: str, width: int, table: Table) -> None:
    """Neither a broken row nor a header that may mean other columns must pass for a title."""
    numbers = NumberReader(separator)
    for line, text in enumerate(titles, 1):
        if table is MSR:
            refuse_row(text, line)
        shape = shape_of(_cells(text, separator), numbers)
        is_row = len(re.findall("[bsun]", shape)) > max(len(shape) // 2, 2)
        is_header = separator != " " and shape == "t" * width and table is not MSR  # whose rows are unique
        if (is_row or is_header) and not re.match("#[^A-Z]", text):
            cause = f"{quoted(text)} is no row of {table.title}, like those below, and no known header"
            raise TraceError(f"{cause}; remove it, or name the columns, as in {HEADER}", line)


def refuse_header(text: str, line: int) -> None:
    """Says what is missing, if this line comes close to being a header."""
    for separator in SEPARATORS[:-1]:
        names = [name_of(cell) for cell in _cells(text, separator)]
        if sum(_role(name) is not None for name in names) == 2:
            _layout(separator, names, Table(), line, has_header=True)


def refuse_row(text: str, line: int) -> None:
    """Stops at a line that looks like a request, although nothing has said what its columns are."""
    for separator in SEPARATORS[:-1]:
        names = [name_of(cell) for cell in _cells(text, separator)]
        numbers = sum(map(str.isdigit, names))
        if numbers >= 4 and len(names) == len(MSR.names.split()):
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


def name_of(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.lower())


def _role(name: str) -> str | None:
    if DISK.fullmatch(name):
        return "disk"
    return next((role for role, patterns in ROLES.items() if re.fullmatch("|".join(patterns), name)), None)


def _layout(separator: str, names: list[str], table: Table, line: int, has_header: bool) -> Layout:
    columns = _columns(names, line)
    disks = [column for column, name in enumerate(names) if DISK.fullmatch(name)]
    disks += [column for column, name in enumerate(names) if disks and HOST.fullmatch(name)]
    if table.title:
        columns["time"] = names.index("timestamp")
    elif "time" in columns:
        table = replace(table, time_exponent=TIME_COLUMNS[names[columns["time"]]])
    elif len(columns) + len(disks) < len(list(filter(None, names))):
        raise TraceError("no column gives the time with its unit; call it time_us, time_ms or time_s", line)
    table = replace(
        table,
        offset_bytes=_unit(names[columns["offset"]]) or table.offset_bytes,
        length_bytes=_unit(names[columns["length"]]) or table.length_bytes,
    )

    def placed(column: int) -> int:
        return column - len(names) if "*" in names[:column] else column

    columns = {role: placed(column) for role, column in columns.items()}
    return Layout(separator, names, columns, list(map(placed, disks)), table, has_header)


def _columns(names: list[str], line: int) -> dict[str, int]:
    columns = {}
    for role, patterns in ROLES.items():
        fitting = ([at for at, name in enumerate(names) if re.fullmatch(each, name)] for each in patterns)
        found = next(filter(None, fitting), [])
        if len(found) > 1:
            cause = f"columns {found[0] + 1} and {found[1] + 1} could both be the {role}; rename one"
            raise TraceError(cause, line)
        if found:
            columns[role] = found[0]
    if missing := [role for role in ("op", "offset", "length") if role not in columns]:
        raise TraceError(f"the header has no column {' and no '.join(missing)}; it needs {HEADER}", line)
    return columns


def _unit(name: str) -> int | None:
    return 1 if "bytes" in name else SECTOR_BYTES if re.search("sector|lba", name) else None
