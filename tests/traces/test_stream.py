import bz2
import gzip
import io
import lzma
import os
import random
import struct
import tarfile
import threading
import tracemalloc

import pytest
import zstandard

from fusecache.errors import FusecacheError
from fusecache.sim.traces.reader import read_trace
from tests.traces.reading import R, read, refusal
from tests.traces.test_csv import CLEAN, HEADER, MSR, REQUESTS
from tests.traces.test_published import ROWS, table
from tests.traces.test_tools import LIFE_OF_TWO_REQUESTS

PACKERS = {
    "gzip": gzip.compress,
    "xz": lzma.compress,
    "zstd": zstandard.ZstdCompressor(write_checksum=True).compress,
    "bzip2": bz2.compress,
}


def long_trace(rows, line_end="\n"):
    return (HEADER + "".join(f"{n},R,{n * 512},512\n" for n in range(rows))).replace("\n", line_end)


@pytest.mark.parametrize("kind", PACKERS)
def test_compressed_pieces_that_were_joined_are_all_read(tmp_path, kind):
    data = CLEAN.encode("utf-16")
    assert read(tmp_path, PACKERS[kind](data[:71]) + PACKERS[kind](data[71:])) == REQUESTS


@pytest.mark.parametrize("kind", PACKERS)
def test_compressed_data_that_is_cut_or_damaged_is_refused(tmp_path, kind):
    packed = PACKERS[kind](long_trace(500).encode())
    assert refusal(tmp_path, packed[:-9]).startswith(f"the {kind} data is cut short")
    middle = len(packed) // 2
    assert f"the {kind} data is" in refusal(tmp_path, packed[:middle] + b"rot" + packed[middle + 3 :])


def test_files_of_other_kinds_are_named(tmp_path):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz") as tar:
        tar.addfile(tarfile.TarInfo("hm_0.csv"))
    assert "tar archive" in refusal(tmp_path, archive.getvalue())
    assert "save it as CSV" in refusal(tmp_path, b"PK\3\4" + bytes(40))
    objects = b"".join(struct.pack("<IQIq", n // 3, 7 * n, 4096, n + 9 if n % 2 else -1) for n in range(50))
    assert "oracleGeneral" in refusal(tmp_path, PACKERS["zstd"](objects))
    assert "binary file" in refusal(tmp_path, bytes(4096))
    with pytest.raises(FusecacheError, match="absent: cannot read the trace: No such file"):
        next(read_trace(tmp_path / "absent"))


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("piece_bytes", [1600, 1616, 1648])
def test_rows_and_line_numbers_are_right_wherever_pieces_end(tmp_path, monkeypatch, line_end, piece_bytes):
    monkeypatch.setattr("fusecache.sim.traces.stream.PIECE_BYTES", piece_bytes)
    monkeypatch.setattr("fusecache.sim.traces.rows.PIECE_BYTES", 1)
    text = long_trace(300, line_end)
    assert read(tmp_path, text) == [(n, R, n * 512, 512) for n in range(300)]
    assert refusal(tmp_path, text + "oops").startswith("line 302: ")


def test_a_pipe_is_read_with_progress_but_no_total(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    packed, reports = gzip.compress(CLEAN.encode()), []
    writer = threading.Thread(target=pipe.write_bytes, args=[packed])
    writer.start()
    [batch] = read_trace(pipe, lambda *report: reports.append(report))
    writer.join()
    assert len(batch.op) == 3 and reports[-1] == (len(packed), None)


def test_memory_does_not_grow_with_the_trace(tmp_path):
    def peak_bytes(megabytes):
        path, reports = tmp_path / "trace.gz", []
        path.write_bytes(gzip.compress(HEADER.encode()) + piece * megabytes)
        tracemalloc.start()
        rows = sum(len(batch.op) for batch in read_trace(path, lambda *report: reports.append(report)))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert rows == megabytes << 15 and reports[-1] == (path.stat().st_size,) * 2
        return peak

    piece = gzip.compress(b"1234567890,R,1234567890123,4096\n" * (1 << 15))
    assert peak_bytes(20) < 1.1 * peak_bytes(5)


@pytest.mark.parametrize("filler", [b"\n", b",,,\r\n", b"# note\n", b"5,R,0,0\n"])
@pytest.mark.parametrize("between", [b"", b"5,R,0,512\n"])
def test_gigabytes_of_what_is_no_request_are_refused_early(tmp_path, monkeypatch, filler, between):
    monkeypatch.setattr("fusecache.sim.traces.padding.MOST_BYTES", 2 << 20)
    megabyte = gzip.compress(between + filler * ((1 << 20) // len(filler)))
    packed = gzip.compress(gzip.compress(HEADER.encode()) + megabyte * 4096, 1)
    assert "next to no requests" in refusal(tmp_path, packed)


def test_the_empty_rows_of_a_whole_spreadsheet_may_lie_between_requests(tmp_path):
    assert read(tmp_path, CLEAN.replace("\n2", "\n" + ",,,\r\n" * (1 << 20) + "2")) == REQUESTS


def test_compressed_data_that_unpacks_to_nothing_is_refused_early(tmp_path, monkeypatch):
    monkeypatch.setattr("fusecache.sim.traces.stream.MOST_PACKED_BYTES", 1 << 16)
    packed = gzip.compress(gzip.compress(CLEAN.encode()) + gzip.compress(b"") * 10_000)
    assert "unpack to next to nothing" in refusal(tmp_path, packed)


def test_an_endless_line_is_refused(tmp_path):
    assert refusal(tmp_path, CLEAN + "7" * (3 << 20)) == "line 5: the line is over 1 MiB long"


@pytest.mark.parametrize(
    "sample",
    [CLEAN, MSR, LIFE_OF_TWO_REQUESTS, "fio version 2 iolog\n/a add\n/a wait 5 0\n/a read 0 512\n"]
    + [pytest.param(table(name, 3), id=name, marks=pytest.mark.long) for name in ROWS],
)
def test_a_mangled_trace_gives_sound_requests_or_a_message(tmp_path, sample):
    rng = random.Random(0)
    scraps = [*(bytes([byte]) for byte in b'\0\n\r\t ",;.#-+e9\xff'), b"", b"9" * 17, "²".encode()]
    for _ in range(300):
        data = bytearray(sample.encode())
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 1, 1, 9])] = rng.choice(scraps)
        try:
            rows = read(tmp_path, data)
        except FusecacheError as error:
            assert str(error).isprintable()
        else:
            assert all(min(row) >= 0 and row[2] + row[3] <= 2**52 for row in rows)
