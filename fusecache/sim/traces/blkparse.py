"""blkparse's default output: `8,16 3 4 0.000011950 3645 Q R 4938888 + 256 [java]`."""

import re
from collections.abc import Iterator

import numpy as np

from fusecache.sim.traces.events import (
    COMPLETED,
    GOT,
    INSERTED,
    ISSUED,
    OTHER,
    QUEUED,
    REQUEUED,
    EventChooser,
)
from fusecache.sim.traces.requests import ADDRESS_SPACE, Assembler, Op, Requests
from fusecache.sim.traces.rows import Integers, Rows
from fusecache.text import quoted
from fusecache.units import SECTOR_BYTES

DEVICE, TIME, ACTION, FLAGS, SECTOR, PLUS, COUNT = 0, 3, 5, 6, 7, 8, 9
EVENT = re.compile(r"\s*\d+,\d+\s+\d+\s+\d")
ACTIONS = {"Q": QUEUED, "D": ISSUED, "I": INSERTED, "G": GOT, "C": COMPLETED, "R": REQUEUED}
SUMMARY = re.compile(
    r"#|```|CPU\d+ |Total |Throughput |Events |Skips:|Input file |(PC )?(Reads?|Writes?) |(IO|Timer) unplugs"
    r"|(Allocation|Dispatch|Completion) wait|.* \(\d+(, \.\.\.)?\)$"
)
NO_REQUEST, UNKNOWN = -1, -2


def recognise(text: str) -> bool:
    return bool(EVENT.match(text))


def parse(batches: Iterator[Rows]) -> Iterator[Requests]:
    assembler, chooser = Assembler(), EventChooser()
    for rows in batches:
        rows = _events(rows)
        rows = rows.where(rows.cells(ACTION).lookup(_action) != OTHER)
        rows, op, offset, length = _requests(rows)
        disk = rows.cells(DEVICE).lookup(assembler.disk_number)
        chosen = chooser.choose(rows.cells(ACTION).lookup(_action), disk, offset)
        rows = rows.where(chosen)
        time_us = rows.numbers(TIME, "time", decimals=6)
        yield assembler.assemble(rows, time_us, op[chosen], disk[chosen], offset[chosen], length[chosen])


def _action(word: str) -> int:
    return ACTIONS.get(word, OTHER)


def _op(flags: str) -> int:
    """An F before the operation is a flush that comes first, and one after it asks for a durable write."""
    match = re.fullmatch(r"(F?)([RWDN]?)[A-Z]*", flags)
    if not match or not (match[1] or match[2]):
        return UNKNOWN
    ops = {"R": Op.READ, "W": Op.WRITE, "D": Op.DISCARD}
    return ops.get(match[2], Op.FLUSH if match[1] else NO_REQUEST)


def _events(rows: Rows) -> Rows:
    is_event = rows.cells(DEVICE).lookup(lambda word: bool(re.fullmatch(r"\d+,\d+", word))) == 1
    for row in np.flatnonzero(~is_event).tolist():
        if not SUMMARY.match(" ".join(rows.row(row))):
            raise rows.error(row, f"{rows.shown(row)} is neither an event nor a summary of blkparse")
    rows = rows.where(is_event)
    is_action = rows.cells(ACTION).lookup(lambda word: len(word) <= 2 and word.isalpha()) == 1
    rows.refuse(~is_action | (rows.widths <= FLAGS), lambda row: _malformed(rows, row))
    return rows


def _malformed(rows: Rows, row: int) -> str:
    return f"{rows.shown(row)} is cut short, or not in blkparse's default format"


def _requests(rows: Rows) -> tuple[Rows, Integers, Integers, Integers]:
    """The events that move data or flush, with their op, offset and length."""
    flags = rows.cells(FLAGS)
    op = flags.lookup(_op)
    rows.refuse(op == UNKNOWN, lambda row: f"the flags {quoted(flags[row])} name no operation")
    has_range = rows.cells(PLUS).lookup(lambda word: word == "+") == 1
    # Flushes and SCSI commands have no range, but end in a bracket like every whole line.
    for row in np.flatnonzero(~has_range).tolist():
        cells = rows.row(row)
        if not cells[-1].endswith("]") or all(map(str.isdigit, [*cells, ""][SECTOR : PLUS + 1])):
            raise rows.error(row, _malformed(rows, row))
    offset, length = np.zeros((2, len(rows)), np.int64)
    ranged = rows.where(has_range)
    for values, column, name in ((offset, SECTOR, "sector"), (length, COUNT, "count of sectors")):
        values[has_range] = np.minimum(ranged.numbers(column, name), ADDRESS_SPACE) * SECTOR_BYTES
    op[(length == 0) & (flags.lookup(lambda word: word.startswith("F")) == 1)] = Op.FLUSH
    kept = (op == Op.FLUSH) | ((op != NO_REQUEST) & (length > 0))
    return rows.where(kept), op[kept], offset[kept], length[kept]
