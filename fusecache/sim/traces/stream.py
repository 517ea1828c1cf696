"""From a file or a pipe, compressed or not and in any usual encoding, to a stream of text as bytes.

Nothing here seeks or looks at the file's name. Text in a legacy code page passes unchanged: all that matters
in a trace is ASCII.
"""

import bz2
import codecs
import gzip
import io
import lzma
import os
import stat
import struct
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import Any, BinaryIO

import zstandard

from fusecache.errors import FusecacheError

Progress = Callable[[int, int | None], None]

PIECE_BYTES = 1 << 20
MOST_LAYERS = 3
MOST_PACKED_BYTES = 8 << 20  # that may go into one piece
ORACLE_RECORD = struct.Struct("<IQIq")  # time, object, size, the number of its next request
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class TraceError(FusecacheError):
    """A fault in a trace. `read_trace` adds the file's name."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


def read_bytes(path: str, progress: Progress | None) -> Iterator[bytes]:
    """Unpacked, in pieces of up to PIECE_BYTES that end anywhere."""
    with _open(path) as file:
        head, pieces = peek(_stored(file, progress))
        for _ in range(MOST_LAYERS):
            if (unpacked := _unpacked(head, pieces)) is None:
                break
            head, pieces = peek(unpacked)
        yield from pieces


def as_text(pieces: Iterator[bytes]) -> Iterator[bytes]:
    head, pieces = peek(pieces)
    _refuse_other_files(head)
    if encoding := _wide_encoding(head):
        return (text.encode() for text in codecs.iterdecode(pieces, encoding, "replace"))
    return pieces


def _open(path: str) -> AbstractContextManager[BinaryIO]:
    if path == "-":
        return nullcontext(sys.stdin.buffer)
    try:
        return open(path, "rb")
    except OSError as error:
        raise TraceError(f"cannot read the trace: {error.strerror}") from None


def _stored(file: BinaryIO, progress: Progress | None) -> Iterator[bytes]:
    total, done = _size(file), 0
    while piece := file.read(PIECE_BYTES // 16):
        yield piece
        done += len(piece)
        if progress:
            progress(done, total)


def _size(file: BinaryIO) -> int | None:
    try:
        status = os.fstat(file.fileno())
    except io.UnsupportedOperation:
        return None
    return status.st_size if stat.S_ISREG(status.st_mode) else None


def peek(pieces: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    head = next(pieces, b"")
    return head, chain([head], pieces)


class _Pieces(io.RawIOBase):
    """An iterator of bytes as a file."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces
        self._rest = memoryview(b"")
        self.fruitless_bytes = 0  # read since the last piece was unpacked

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(filter(None, self._pieces), b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        self.fruitless_bytes += count
        if self.fruitless_bytes > MOST_PACKED_BYTES:
            raise OSError("megabytes of it unpack to next to nothing")
        return count


def _unpacked(head: bytes, pieces: Iterator[bytes]) -> Iterator[bytes] | None:
    source = _Pieces(pieces)
    packed = io.BufferedReader(source)
    if head.startswith(b"\x1f\x8b"):
        return _drain("gzip", gzip.GzipFile(fileobj=packed), source)
    if head.startswith(b"\xfd7zXZ\0"):
        return _drain("xz", lzma.LZMAFile(packed), source)
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return _drain("bzip2", bz2.BZ2File(packed), source)
    # pzstd starts with a skippable frame.
    if head.startswith(b"\x28\xb5\x2f\xfd") or (head[1:4] == b"\x2a\x4d\x18" and head[0] >> 4 == 5):
        return _drain("zstd", io.BufferedReader(_Pieces(_zstd_frames(packed))), source)
    return None


def _zstd_frames(packed: io.BufferedIOBase) -> Iterator[bytes]:
    """The library's own stream reader takes a file that was cut short for a whole one."""
    context = zstandard.ZstdDecompressor(max_window_size=1 << 31)
    frame = context.decompressobj()
    # Its output cannot be capped, and may be 32,000 times the input.
    while data := packed.read(1024):
        while data:
            if frame.eof:
                frame = context.decompressobj()
            yield frame.decompress(data)
            data = frame.unused_data if frame.eof else b""
    if not frame.eof:
        raise EOFError


def _drain(kind: str, file: io.BufferedIOBase, source: _Pieces) -> Iterator[bytes]:
    try:
        while piece := file.read(PIECE_BYTES):
            source.fruitless_bytes = 0
            yield piece
    except EOFError:
        raise TraceError(f"the {kind} data is cut short; copy or download the file again") from None
    except (OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
        raise TraceError(f"the {kind} data is damaged ({error}); copy or download the file again") from None


def _refuse_other_files(head: bytes) -> None:
    if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise TraceError("this is a workbook or a zip archive; save it as CSV, or unpack it")
    if head[257:262] == b"ustar":
        raise TraceError("this is a tar archive; unpack it and give one of its traces")
    if _is_oracle_general(head):
        raise TraceError(
            "this looks like libCacheSim's oracleGeneral format, whose ids have no unit; "
            "give the trace that it was made from, or a CSV with offsets in bytes"
        )


def _is_oracle_general(head: bytes) -> bool:
    records = list(
        ORACLE_RECORD.iter_unpack(head[: min(len(head) // ORACLE_RECORD.size, 100) * ORACLE_RECORD.size])
    )
    are_linked = all(-1 <= following < 2**35 or following == 2**63 - 1 for *_, following in records)
    return are_linked and any(size and following for _, _, size, following in records)


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:512:2], head[1:512:2]
    if 0 not in even and odd.count(0) > len(odd) // 2:
        return "utf-16-le"
    if 0 not in odd and even.count(0) > len(even) // 2:
        return "utf-16-be"
    if 0 in head[:512]:
        raise TraceError(
            "this is a binary file, not a trace; "
            "give text or blktrace's output, plain or in gzip, xz, zstd or bzip2"
        )
    return None
