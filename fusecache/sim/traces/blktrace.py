"""blktrace's binary records, as in linux/blktrace_api.h: a file for each CPU, or one stream of them all."""

import glob
import os
import re
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from fusecache.sim.traces import events
from fusecache.sim.traces.requests import ADDRESS_SPACE, Assembler, Op, Requests
from fusecache.sim.traces.rows import Mask
from fusecache.sim.traces.scan import blktrace_records
from fusecache.sim.traces.stream import TraceError
from fusecache.units import SECTOR_BYTES

MAGIC, VERSION = b"eat", 7
RECORD = np.dtype(
    {
        "names": ["time_ns", "sector", "bytes", "action", "device"],
        "formats": ["u8", "u8", "u4", "u4", "u4"],
        "offsets": [8, 16, 24, 28, 36],
        "itemsize": 48,
    }
)
EVENT = np.dtype([(name, RECORD[name]) for name in RECORD.names or ()])
WRITE, FLUSH, COMMAND, NOTE, DISCARD = (1 << bit for bit in (17, 18, 25, 26, 29))
KINDS = np.full(256, events.OTHER)  # by the action's low byte
KINDS[[1, 4, 6]] = events.QUEUED, events.GOT, events.REQUEUED
KINDS[[7, 8, 12]] = events.ISSUED, events.COMPLETED, events.INSERTED
CPU_FILE = re.compile(r"(?P<stem>.*)\.blktrace\.(?P<cpu>\d+)(\.(gz|xz|zst|bz2))?", re.DOTALL)
WINDOW_EVENTS = 1 << 20  # held back, since a stream has each CPU's events in runs of their own
MOST_LATE_NS = 10**9
BATCH_EVENTS = 1 << 16

Events = NDArray[np.void]


def recognise(head: bytes) -> bool:
    return (head[1:4] == MAGIC[::-1] and head[0] < 9) or (head[:3] == MAGIC and head[3:4] < b"\x09")


def files_of(path: str) -> list[str]:
    """One CPU's file stands for those of all, and so does the name before `.blktrace`, as in blkparse."""
    given = CPU_FILE.fullmatch(path)
    if path == "-" or os.path.lexists(path) != bool(given):
        return [path]
    stem = given["stem"] if given else path
    found = map(CPU_FILE.fullmatch, [*sorted(glob.glob(f"{glob.escape(stem)}.blktrace.*")), path])
    # A file that lies there both plain and compressed counts once.
    by_cpu = {int(each["cpu"]): each[0] for each in found if each and each["stem"] == stem}
    return [by_cpu[cpu] for cpu in sorted(by_cpu)] or [path]


def parse(files: list[Iterator[bytes]], on_events: Callable[[int], None]) -> Iterator[Requests]:
    assembler, chooser = Assembler(), events.EventChooser()
    for found in _in_order([_events(pieces, on_events) for pieces in files]):
        devices, first, places = np.unique(found["device"], return_index=True, return_inverse=True)
        numbers = {at: assembler.disk_number(str(devices[at])) for at in first.argsort().tolist()}
        disk = np.array([numbers[at] for at in range(len(devices))], np.int64)[places]
        offset = np.minimum(found["sector"], ADDRESS_SPACE).astype(np.int64) * SECTOR_BYTES
        chosen = np.flatnonzero(chooser.choose(KINDS[found["action"] & 0xFF], disk, offset))
        for at in range(0, len(chosen), BATCH_EVENTS):
            rows = chosen[at : at + BATCH_EVENTS]
            action, length = found["action"][rows], found["bytes"][rows].astype(np.int64)
            cases = [length == 0, action & DISCARD > 0, action & WRITE > 0]
            op = np.select(cases, [Op.FLUSH, Op.DISCARD, Op.WRITE], Op.READ)
            time_us = (found["time_ns"][rows] // 1000).astype(np.int64)
            yield assembler.assemble(_Records(), time_us, op, disk[rows], offset[rows], length)


class _Records:
    """They have no lines that an error could name."""

    def refuse(self, wrong: Mask, cause: Callable[[int], str]) -> None:
        if wrong.any():
            raise TraceError(cause(int(wrong.argmax())))


def _events(pieces: Iterator[bytes], on_events: Callable[[int], None]) -> Iterator[Events]:
    """Those that move data or flush."""
    data = next(pieces, b"")
    is_big_endian, position = data.startswith(MAGIC), 0
    if recognise(data) and len(data) > 3 and (version := data[3 if is_big_endian else 0]) != VERSION:
        raise TraceError(
            f"this is version {version} of blktrace's format; give what `blkparse -i` makes of it"
        )
    for piece in chain([b""], pieces):
        data += piece
        consumed, is_sound, packed = blktrace_records(data, is_big_endian)
        data, position = data[consumed:], position + consumed
        if not is_sound:
            raise TraceError(f"no record of blktrace begins at byte {position}; copy the file again")
        records = np.frombuffer(packed, RECORD.newbyteorder(">" if is_big_endian else "<"))
        action = records["action"]
        kept = (KINDS[action & 0xFF] != events.OTHER) & (action & (COMMAND | NOTE) == 0)
        kept &= (records["bytes"] > 0) | (action & FLUSH > 0)
        if kept.any():
            on_events(int(kept.sum()))
            yield records[kept].astype(EVENT)
    if data:
        raise TraceError(f"blktrace's record at byte {position} is cut short; copy the file again")


def _in_order(sources: list[Iterator[Events]]) -> Iterator[Events]:
    """Merges by time, always reading on in the source that is furthest behind."""
    reached = dict.fromkeys(sources, 0)
    held, unsorted, passed_ns = [np.empty(0, EVENT)], 0, 0
    while reached:
        source = min(reached, key=reached.__getitem__)
        if (found := next(source, None)) is None:
            del reached[source]
        elif int(found["time_ns"].min()) + MOST_LATE_NS < passed_ns:
            raise TraceError(
                "the events go far back in time, as if the CPUs' files had been joined; "
                "give one of those files, with the others beside it"
            )
        else:
            reached[source] = int(found["time_ns"].max())
            held.append(found)
            unsorted += len(found)
        if unsorted > WINDOW_EVENTS or not reached:
            whole = np.concatenate(held)
            whole = whole[whole["time_ns"].argsort(kind="stable")]
            count = len(whole)
            if reached:
                horizon = np.uint64(min(reached.values()))
                count = min(count - WINDOW_EVENTS, int(whole["time_ns"].searchsorted(horizon)))
            held, unsorted = [whole[count:]], 0
            if count:
                passed_ns = int(whole["time_ns"][count - 1])
                yield whole[:count]
