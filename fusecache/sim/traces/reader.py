"""Block traces as users bring them, read as a stream. The format is told from the content."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from os import PathLike, fspath
from os.path import getsize

from fusecache.errors import FusecacheError
from fusecache.sim.traces import blkparse, blktrace, csv, fio, layout
from fusecache.sim.traces.padding import Padding
from fusecache.sim.traces.published import PUBLISHED
from fusecache.sim.traces.requests import Op, Requests
from fusecache.sim.traces.rows import Rows, read_rows
from fusecache.sim.traces.stream import Progress, TraceError, as_text, peek, read_bytes
from fusecache.text import printable, quoted

MOST_TITLE_LINES = 1000


def read_trace(path: str | PathLike[str], progress: Progress | None = None) -> Iterator[Requests]:
    """The requests of a file, a pipe or `-` (standard input), in the file's order and in batches.

    Disk n of a trace with several starts at n * DISK_SPAN. `progress(done, total)` counts the bytes as they
    are stored; a pipe has no total. A fault raises FusecacheError, maybe after some batches.
    """
    path = fspath(path)
    try:
        accesses, padding = False, Padding()
        for requests in _parse(path, progress, padding):
            padding.allow_for(len(requests.op))
            if len(requests.op):
                accesses = accesses or bool(requests.op.min() <= Op.WRITE)
                yield requests
        if not accesses:
            raise TraceError("the trace has no reads and no writes")
    except TraceError as error:
        name = "standard input" if path == "-" else printable(path)
        raise FusecacheError(f"{name}{f', line {error.line}' if error.line else ''}: {error}") from None


def _parse(path: str, progress: Progress | None, padding: Padding) -> Iterator[Requests]:
    paths = blktrace.files_of(path)
    reports = _shares(paths, progress) if progress and len(paths) > 1 else [progress] * len(paths)
    heads, files = zip(*(peek(read_bytes(*each)) for each in zip(paths, reports, strict=True)), strict=True)
    if any(map(blktrace.recognise, heads)):
        return blktrace.parse(list(map(padding.pieces, files)), padding.allow_for)
    pieces = files[paths.index(path) if path in paths else 0]
    return _parse_text(padding.pieces(as_text(pieces)), padding)


def _shares(paths: list[str], progress: Progress) -> list[Progress | None]:
    """For files that are read side by side."""
    done, total = dict.fromkeys(paths, 0), sum(map(getsize, paths))

    def report(path: str, done_bytes: int, _: int | None) -> None:
        done[path] = done_bytes
        progress(sum(done.values()), total)

    return [partial(report, path) for path in paths]


def _parse_text(pieces: Iterator[bytes], padding: Padding) -> Iterator[Requests]:
    head = next(pieces, b"")
    raw_lines = head.splitlines(keepends=True)[:MOST_TITLE_LINES]
    # Only the end is trimmed, since a leading tab is an empty first column.
    lines = [line.decode(errors="replace").lstrip("\ufeff").rstrip() for line in raw_lines]

    def rows_from(line: int, separator: str) -> Iterator[Rows]:
        rest = head[sum(map(len, raw_lines[: line - 1])) :].removeprefix("\ufeff".encode())
        return padding.batches(read_rows(chain([rest], pieces), separator, line))

    for line, text in enumerate(lines, 1):
        if version := fio.recognise(text, line):
            _refuse_data(lines[: line - 1])
            return fio.parse(rows_from(line + 1, " "), version)
        if blkparse.recognise(text):
            return blkparse.parse(rows_from(line, " "))
        if text and (found := layout.recognise(lines, line)):
            _refuse_data(lines[: line - 1])
            return csv.parse(rows_from(line + found.has_header, found.separator), found)
    raise _unknown_format(lines)


def _refuse_data(titles: list[str]) -> None:
    """Requests above the line that gave the format away must not pass for a title."""
    for line, text in enumerate(titles, 1):
        layout.refuse_row(text, line)


def _unknown_format(lines: list[str]) -> TraceError:
    filled = [(line, text) for line, text in enumerate(lines, 1) if text]
    if not filled:
        return TraceError("the file is empty")
    for line, text in filled:
        layout.refuse_header(text, line)
        layout.refuse_row(text, line)
        fio.refuse_row(text, line)
    line, text = filled[0]
    titles = ", ".join(table.title for table in PUBLISHED)
    return TraceError(
        f"{quoted(text)} starts no known format; give a CSV with the header {layout.HEADER}, "
        f"the output of blktrace, blkparse or fio, or a trace of {titles}",
        line,
    )
