"""The rows of a table whose layout is known: our CSV, or a published one."""

import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from fusecache.sim.traces import sectors
from fusecache.sim.traces.layout import TIME_UNITS, Layout, name_of
from fusecache.sim.traces.numbers import NumberReader
from fusecache.sim.traces.published import OPS, UNIX_SECONDS, Table
from fusecache.sim.traces.requests import ADDRESS_SPACE, Assembler, Op, Requests
from fusecache.sim.traces.rows import Integers, Rows
from fusecache.sim.traces.stream import TraceError
from fusecache.text import quoted
from fusecache.units import SECTOR_BYTES


def parse(batches: Iterator[Rows], layout: Layout) -> Iterator[Requests]:
    assembler, numbers, columns = Assembler(), NumberReader(layout.separator), layout.columns
    table, has_checked_units = layout.table, False
    for rows in batches:
        rows, op = _requests_among(rows, layout)
        transfers = op != Op.FLUSH
        offset, length = np.zeros((2, len(rows)), np.int64)
        offset[transfers], length[transfers] = numbers.sizes(
            rows.where(transfers), (columns["offset"], "offset"), (columns["length"], "length")
        )
        offset, length = _in_bytes(offset, table.offset_bytes), _in_bytes(length, table.length_bytes)
        if not has_checked_units:
            accesses = (op <= Op.WRITE) & (length > 0)
            has_checked_units = _check_units(table, offset[accesses], length[accesses])
        time_us = _times_us(rows, layout, numbers)
        yield assembler.assemble(rows, time_us, op, _disks(rows, layout, assembler), offset, length)


def _in_bytes(values: Integers, unit: int | None) -> Integers:
    return values if unit in (None, 1) else np.minimum(values, ADDRESS_SPACE) * SECTOR_BYTES


def _check_units(table: Table, offset: Integers, length: Integers) -> bool:
    """Returns whether these requests were enough to judge by."""
    if len(np.unique(offset)) < sectors.LEAST_OFFSETS:
        return False
    if table.length_bytes is None and sectors.lengths_look_like_sectors(length):
        raise _sectors_error("the lengths seem to count sectors")
    if table.offset_bytes is None and sectors.offsets_look_like_sectors(offset, length):
        raise _sectors_error("the offsets seem to count sectors")
    return True


def _sectors_error(cause: str, line: int | None = None) -> TraceError:
    names = "offset_sectors or offset_bytes, and length_sectors or length_bytes"
    return TraceError(f"{cause}; put the units in the header: {names}", line)


def _times_us(rows: Rows, layout: Layout, numbers: NumberReader) -> Integers:
    if "time" not in layout.columns:
        return np.zeros(len(rows), np.int64)
    table, column = layout.table, layout.columns["time"]
    time_us = numbers.times_us(rows, column, "time", table.time_exponent)
    if table.has_unix_time:
        rows.refuse(
            (time_us < UNIX_SECONDS[0] * 10**6) | (time_us >= UNIX_SECONDS[1] * 10**6),
            lambda row: (
                f"{quoted(rows.cells(column)[row])} is not Unix time as {table.title} has it; "
                "for another clock, give a header with time_us, time_ms or time_s"
            ),
        )
    return time_us


def _requests_among(rows: Rows, layout: Layout) -> tuple[Rows, Integers]:
    table, width = layout.table, len(layout.names)
    if re.search(rb"#[ \d]", rows.fields.text):
        rows = rows.where(rows.cells(0).lookup(lambda cell: bool(re.match(r"#( |\d|$)", cell))) == 0)
    if table.has_unanswered:
        rows = rows.where((rows.cells(layout.columns["op"]).lookup(bool) == 1) | (rows.widths != width))
    words = rows.cells(layout.columns["op"])
    op = words.lookup(lambda word: table.ops.get(re.sub(r"[.,]0+$", "", word.lower()), -1))
    for row in np.flatnonzero(op < 0).tolist():
        if not _is_decoration(rows.row(row), layout):
            raise _no_request(rows, row, layout, words[row])
    rows = rows.where(op >= 0)
    rows.refuse(
        (rows.widths > width) & (not table.has_more_fields),
        lambda row: f"the row has {rows.widths[row]} fields, not {width}; is there a separator in a number?",
    )
    return rows, op[op >= 0]


def _no_request(rows: Rows, row: int, layout: Layout, word: str) -> TraceError:
    table, column = layout.table, layout.columns["op"]
    if {"sector", "sectors"} & set(map(name_of, rows.row(row))):
        return _sectors_error("this row speaks of sectors", int(rows.lines[row]))
    if column < 0 or table.ops != OPS:
        return rows.error(row, f"{rows.shown(row)} is no row of {table.title}")
    if word:
        return rows.error(row, f"the op {quoted(word)} is none of R, W, D (discard), F (flush)")
    return rows.error(row, f"{rows.shown(row)} has no op in column {column + 1}")


def _is_decoration(cells: list[str], layout: Layout) -> bool:
    """A comment, a rule, a code fence, a row of units, or the header again where files were joined."""
    names, table = [name_of(cell) for cell in cells], layout.table
    if names == layout.names or not any(names) or re.match("#[^A-Z]|```", cells[0]):
        return True
    units = {unit for unit, power in TIME_UNITS.items() if power == table.time_exponent}
    in_sectors = [table.offset_bytes, table.length_bytes].count(SECTOR_BYTES)
    if sum(name in ("sector", "sectors") for name in names) == in_sectors:
        units |= {"sector", "sectors"}
    return set(names) <= {"", "b", "byte", "bytes", "rw", *units}


def _disks(rows: Rows, layout: Layout, assembler: Assembler) -> Integers:
    parts = [rows.cells(column) for column in layout.disk_columns]
    places = np.zeros(len(rows), np.int64)
    if not parts:
        return places
    if layout.table.title:
        rows.refuse(parts[0].starts == parts[0].ends, lambda row: f"{rows.shown(row)} names no disk")
    for part in parts:
        pairs = places * len(rows) + part.places()
        _, first_rows, places = np.unique(pairs, return_index=True, return_inverse=True)
    numbers = np.empty(len(first_rows), np.int64)
    for place in first_rows.argsort():
        name = "\0".join(part[first_rows[place]] for part in parts)
        numbers[place] = assembler.disk_number(unicodedata.normalize("NFKC", name).casefold())
    return numbers[places]
