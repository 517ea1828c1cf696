"""fio's iolog: `FILE ACTION [OFFSET LENGTH]`, which version 3 starts with a time in microseconds."""

import re
from collections.abc import Iterator

import numpy as np

from fusecache.sim.traces.requests import Assembler, Op, Requests
from fusecache.sim.traces.rows import Integers, Rows
from fusecache.sim.traces.stream import TraceError

HEADER = re.compile(r"fio\s+version\s+(\d{1,9})\s+iolog", re.IGNORECASE)
WAIT, UNKNOWN = -1, -2
ACTIONS = {
    "read": Op.READ,
    "write": Op.WRITE,
    "trim": Op.DISCARD,
    **dict.fromkeys(("sync", "datasync", "sync_file_range"), Op.FLUSH),
    "wait": WAIT,
}
FILE_ACTIONS = ("add", "open", "close", "unlink")
MOST_WAIT_US = 10**12


def recognise(text: str, line: int) -> int | None:
    """The version, if this line is the header."""
    if not (match := HEADER.fullmatch(text.strip())):
        return None
    if match[1] not in ("2", "3"):
        raise TraceError(f"fio's iolog is read in versions 2 and 3, not {match[1]}", line)
    return int(match[1])


def refuse_row(text: str, line: int) -> None:
    if match := re.fullmatch(r"(\d+\s+)?\S+\s+(add|open|(read|write)\s+\d+\s+\d+)", text.strip()):
        header = f"fio version {3 if match[1] else 2} iolog"
        raise TraceError(f"this looks like fio's iolog without its first line; add `{header}`", line)


def parse(batches: Iterator[Rows], version: int) -> Iterator[Requests]:
    assembler, waited_us = Assembler(), 0
    for rows in batches:
        rows, op = _actions(rows, version)
        # A file's name may hold spaces, so columns are counted from the end.
        offset, length = rows.numbers(rows.widths - 2, "offset"), rows.numbers(rows.widths - 1, "length")
        if version == 3:
            time_us = rows.numbers(0, "time")
        else:
            time_us = waited_us + np.cumsum(np.minimum(offset, MOST_WAIT_US) * (op == WAIT))
            waited_us = int(time_us.max(initial=waited_us))
        kept = op != WAIT
        rows = rows.where(kept)
        disk = rows.cells(version - 2, rows.widths - 4).lookup(assembler.disk_number)
        yield assembler.assemble(rows, time_us[kept], op[kept], disk, offset[kept], length[kept])


def _actions(rows: Rows, version: int) -> tuple[Rows, Integers]:
    op = rows.cells(rows.widths - 3).lookup(lambda word: ACTIONS.get(word.lower(), UNKNOWN))
    op[rows.widths < version + 2] = UNKNOWN
    for row in np.flatnonzero(op == UNKNOWN).tolist():
        cells = rows.row(row)
        # fio appends to a log that is there already, header and all.
        again = recognise(" ".join(cells), int(rows.lines[row]))
        if again not in (None, version):
            raise rows.error(row, f"a log of version {again} follows one of version {version}; split them")
        if not (again or cells[-1].lower() in FILE_ACTIONS or cells[0].startswith(("#", "```"))):
            form = "TIME " * (version == 3) + "FILE read|write|trim|sync OFFSET LENGTH"
            raise rows.error(row, f"{rows.shown(row)} is not of the form {form}")
    return rows.where(op != UNKNOWN), op[op != UNKNOWN]
