"""blktrace's binary records. The real blkparse says what they mean."""

import gzip
import shutil
import struct

import pytest

from fusecache.sim.traces.requests import DISK_SPAN
from tests.mounts import require, run
from tests.traces.reading import D, F, R, W, read, read_file, refusal

QUEUE, GET, ISSUE, COMPLETE, PLUG = 1, 4, 7, 8, 9
READ, WRITE, FLUSH, COMMAND, NOTE, DISCARD = (1 << bit for bit in (16, 17, 18, 25, 26, 29))
SDB, SDC = 8 << 20 | 16, 8 << 20 | 32
# (microseconds, action, sector, bytes, device, payload)
EVENTS = [
    (0, NOTE, 0, 0, SDB, b"fio".ljust(16, b"\0")),
    (10, QUEUE | READ, 100, 4096, SDB, b""),
    (11, GET | READ, 100, 4096, SDB, b""),
    (12, PLUG, 0, 0, SDB, b""),
    (13, ISSUE | READ, 100, 4096, SDB, b""),
    (20, QUEUE | WRITE | FLUSH, 208, 8192, SDB, b""),
    (25, ISSUE | READ | COMMAND, 0, 36, SDB, b"\x12\0\0\0\x24\0"),
    (30, QUEUE | WRITE | FLUSH, 0, 0, SDB, b""),
    (35, COMPLETE | READ, 100, 4096, SDB, b""),
    (40, QUEUE | WRITE | DISCARD, 2048, 1 << 20, SDB, b""),
    (50, ISSUE | WRITE, 8, 512, SDC, b""),
    (60, COMPLETE | WRITE, 8, 512, SDC, b""),
]
REQUESTS = [
    (0, R, 51200, 4096),
    (10, W, 106496, 8192),
    (20, F, 0, 0),
    (30, D, 1 << 20, 1 << 20),
    (40, W, DISK_SPAN + 4096, 512),
]


def records(events, cpu=0, order="<"):
    return b"".join(
        struct.pack(
            f"{order}IIQQIIIIIHH", 0x65617407, n, us * 1000, sector, size, action, 77, disk, cpu, 0, len(more)
        )
        + more
        for n, (us, action, sector, size, disk, more) in enumerate(events, 1)
    )


def reads(times):
    return [(us, QUEUE | READ, us, 512, SDB, b"") for us in times]


@pytest.mark.parametrize("order", "<>")
def test_a_request_counts_once_in_either_byte_order(tmp_path, monkeypatch, order):
    assert read(tmp_path, gzip.compress(records(EVENTS, order=order))) == REQUESTS
    monkeypatch.setattr("fusecache.sim.traces.stream.PIECE_BYTES", 16 * 7)
    assert read(tmp_path, records(EVENTS, order=order)) == REQUESTS


def test_blkparse_finds_the_same_requests(tmp_path):
    require(shutil.which("blkparse"), "blkparse is not installed")
    (tmp_path / "sdb.blktrace.0").write_bytes(records(EVENTS))
    assert read(tmp_path, run("blkparse", "-i", "sdb", cwd=tmp_path).stdout) == REQUESTS


@pytest.mark.parametrize("name", ["sd[b].blktrace.0", "sd[b].blktrace.10.gz", "sd[b].blktrace.2", "sd[b]"])
def test_one_cpus_file_stands_for_those_of_all(tmp_path, name):
    (tmp_path / "sd[b].blktrace.0").write_bytes(records(EVENTS[::2]))
    (tmp_path / "sd[b].blktrace.2").touch()
    (tmp_path / "sd[b].blktrace.10").write_bytes(records(EVENTS[1::2], cpu=10))
    (tmp_path / "sd[b].blktrace.10.gz").write_bytes(gzip.compress(records(EVENTS[1::2], cpu=10)))
    assert read_file(tmp_path / name) == REQUESTS


def test_a_trace_beyond_the_window_is_merged_by_time_or_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("fusecache.sim.traces.blktrace.WINDOW_EVENTS", 50)
    monkeypatch.setattr("fusecache.sim.traces.stream.PIECE_BYTES", 16 * 480)
    times = range(0, 10**7, 10**4)
    expected = [(us, R, us * 512, 512) for us in times]
    cpus = [records(reads(times[::3])), records(reads(sorted({*times} - {*times[::3]})))]
    for cpu, content in enumerate(cpus):
        (tmp_path / f"sdb.blktrace.{cpu}").write_bytes(content)
    assert read_file(tmp_path / "sdb") == expected
    runs = [times[at : at + 40][cpu::2] for at in range(0, len(times), 40) for cpu in (0, 1)]
    assert read(tmp_path, b"".join(records(reads(each)) for each in runs)) == expected
    assert "as if the CPUs' files had been joined" in refusal(tmp_path, b"".join(cpus))


def test_broken_records_are_refused_with_their_place(tmp_path):
    whole = records(reads(range(3)))
    assert "record at byte 96 is cut short" in refusal(tmp_path, whole[:-1])
    assert "no record of blktrace begins at byte 48" in refusal(tmp_path, whole[:48] + b"rot" + whole[48:])
    assert "version 6 " in refusal(tmp_path, b"\6" + whole[1:])
