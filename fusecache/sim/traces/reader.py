"""Block traces as users bring them, read as a stream. The format is told from the content."""

from collections.abc import Iterator
from itertools import chain
from os import PathLike, fspath

from fusecache.errors import FusecacheError
from fusecache.sim.traces import blkparse, csv, fio
from fusecache.sim.traces.requests import Op, Requests
from fusecache.sim.traces.rows import Rows, read_rows
from fusecache.sim.traces.stream import Progress, TraceError, read_text
from fusecache.text import printable, quoted

MOST_TITLE_LINES = 1000


def read_trace(path: str | PathLike[str], progress: Progress | None = None) -> Iterator[Requests]:
    """The requests of a file, a pipe or `-` (standard input), in the file's order and in batches.

    Disk n of a trace with several starts at n * DISK_SPAN. `progress(done, total)` counts the bytes as they
    are stored; a pipe has no total. A fault raises FusecacheError, maybe after some batches.
    """
    path = fspath(path)
    try:
        accesses = False
        for requests in _parse(read_text(path, progress)):
            if len(requests.op):
                accesses = accesses or bool(requests.op.min() <= Op.WRITE)
                yield requests
        if not accesses:
            raise TraceError("the trace has no reads and no writes")
    except TraceError as error:
        name = "standard input" if path == "-" else printable(path)
        raise FusecacheError(f"{name}{f', line {error.line}' if error.line else ''}: {error}") from None


def _parse(pieces: Iterator[bytes]) -> Iterator[Requests]:
    head = next(pieces, b"")
    raw_lines = head.splitlines(keepends=True)[:MOST_TITLE_LINES]
    # Only the end is trimmed, since a leading tab is an empty first column.
    lines = [line.decode(errors="replace").lstrip("\ufeff").rstrip() for line in raw_lines]

    def rows_from(line: int, separator: str) -> Iterator[Rows]:
        rest = head[sum(map(len, raw_lines[: line - 1])) :].removeprefix("\ufeff".encode())
        return read_rows(chain([rest], pieces), separator, line)

    for line, text in enumerate(lines, 1):
        if version := fio.recognise(text, line):
            _refuse_data(lines[: line - 1])
            return fio.parse(rows_from(line + 1, " "), version)
        if blkparse.recognise(text):
            return blkparse.parse(rows_from(line, " "))
        if layout := csv.recognise(text, line):
            _refuse_data(lines[: line - 1])
            return csv.parse(rows_from(line + layout.has_header, layout.separator), layout)
    raise _unknown_format(lines)


def _refuse_data(titles: list[str]) -> None:
    """Requests above the line that gave the format away must not pass for a title."""
    for line, text in enumerate(titles, 1):
        csv.refuse_row(text, line)


def _unknown_format(lines: list[str]) -> TraceError:
    filled = [(line, text) for line, text in enumerate(lines, 1) if text]
    if not filled:
        return TraceError("the file is empty")
    for line, text in filled:
        csv.refuse_header(text, line)
        csv.refuse_row(text, line)
        fio.refuse_row(text, line)
    line, text = filled[0]
    return TraceError(
        f"{quoted(text)} starts no known format; give a CSV with the header {csv.HEADER}, "
        "an MSR Cambridge CSV, blkparse's default output or fio's iolog",
        line,
    )
