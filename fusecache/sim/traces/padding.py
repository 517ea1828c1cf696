"""Bounds the work for what is no request: a small compressed file can hold terabytes of empty lines."""

from collections.abc import Iterator

from fusecache.sim.traces.rows import Rows
from fusecache.sim.traces.stream import TraceError

MOST_BYTES = 64 << 20
ROW_BYTES = 256  # what a row counts for that is not empty, and so takes a closer look
REQUEST_BYTES = 16 << 10  # what each request makes up for


class Padding:
    """Counts all that is read, and takes off a share for each request that comes of it."""

    def __init__(self) -> None:
        self._bytes = 0

    def pieces(self, pieces: Iterator[bytes]) -> Iterator[bytes]:
        for piece in pieces:
            if self._bytes > MOST_BYTES:
                raise TraceError(
                    f"{MOST_BYTES >> 20} MiB of empty lines, or {MOST_BYTES // ROW_BYTES:,} other lines, "
                    "hold next to no requests; remove them"
                )
            self._bytes += len(piece)
            yield piece

    def batches(self, batches: Iterator[Rows]) -> Iterator[Rows]:
        for rows in batches:
            self._bytes += ROW_BYTES * len(rows)
            yield rows

    def allow_for(self, requests: int) -> None:
        self._bytes = max(self._bytes - REQUEST_BYTES * requests, 0)
