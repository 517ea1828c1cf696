"""The tables of public collections, and the units and disks of our own."""

import gzip
import random

import pytest

from fusecache.sim.traces.requests import DISK_SPAN
from tests.traces.reading import R, W, read, refusal

EPOCH = 1_538_323_200
DISKS = [419, 7, 1064]
# (seconds, disk, is a write, sector, sectors)
LOAD = [(n * 3, DISKS[n % 3], n % 4 == 1, 20_941_264 + n * 7919 % 50 * 8, 8 << n % 3) for n in range(12)]
REQUESTS = [
    (seconds * 10**6, W if writes else R, DISKS.index(disk) * DISK_SPAN + sector * 512, sectors * 512)
    for seconds, disk, writes, sector, sectors in LOAD
]
ROWS = {
    "SPC": lambda t, d, w, s, n: f"{d},{s},{n * 512},{'rw'[w]},{t}.551706",
    "Alibaba": lambda t, d, w, s, n: f"{d},{'RW'[w]},{s * 512},{n * 512},{EPOCH + t}000626",
    "Tencent": lambda t, d, w, s, n: f"{EPOCH + t},{s},{n},{int(w)},{d}",
    "FIU": lambda t, d, w, s, n: f"{89968 + t}195792462 20782 gzip {s} {n} {'RW'[w]} 6 {d} {'56f1' * 8}",
    "Systor": lambda t, d, w, s, n: f"{EPOCH + t}.013118000,0.000806000,{'RW'[w]},{d},{s * 512},{n * 512}",
}
HEADERS = {
    "SPC": "ASU,LBA,Size,Opcode,Timestamp\n",
    "Alibaba": "device_id,opcode,offset,length,timestamp\n",
    "Tencent": "Timestamp,Offset,Size,IOType,VolumeID\n",
    "FIU": "timestamp pid process lba size op major minor md5\n",
    "Systor": "Timestamp,Response,IOType,LUN,Offset,Size\n",
}
SAVED = {
    "clean": lambda text: text,
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "other case": str.swapcase,
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n  \n"),
    "title": lambda text: f"Trace of 2 January 2024\n\n{text}",
    "gzip": lambda text: gzip.compress(text.encode("utf-8-sig")),
    "tabs in utf-16": lambda text: text.replace(",", "\t").replace(" ", "\t").encode("utf-16"),
    "decimal commas": lambda text: text.replace(",", ";").replace(" ", ";").replace(".", ","),
}


def table(name, rows=None):
    return "".join(ROWS[name](*request) + "\n" for request in LOAD[:rows])


@pytest.mark.parametrize("name", ROWS)
def test_a_published_table_is_the_same_however_it_was_saved(tmp_path, name):
    for form, save in SAVED.items():
        assert read(tmp_path, save(table(name))) == REQUESTS, form
    assert read(tmp_path, HEADERS[name] + table(name)) == REQUESTS


def test_spc_may_have_more_fields_and_begin_at_a_whole_second(tmp_path):
    rows = read(tmp_path, "0,8,512,W,0,cached,7\n0,9,1024,r,0.25,,\n")
    assert rows == [(0, W, 4096, 512), (250_000, R, 4608, 1024)]


def test_a_process_of_fiu_may_have_any_name(tmp_path):
    for process in ("Web Content", "8 R 6", ""):
        assert read(tmp_path, table("FIU").replace("gzip", process)) == REQUESTS


def test_a_row_of_systor_that_got_no_answer_is_left_out(tmp_path):
    unanswered = f"{EPOCH - 5}.000000000,,,9,512,4096\n"
    assert read(tmp_path, HEADERS["Systor"] + unanswered + table("Systor") + unanswered) == REQUESTS


@pytest.mark.parametrize("name", ROWS)
def test_a_published_row_that_is_cut_short_is_refused_wherever_it_is(tmp_path, name):
    cut = table(name, 1).rpartition(" " if name == "FIU" else ",")[0] + "\n"
    assert refusal(tmp_path, table(name) + cut).startswith("line 13: ")
    assert refusal(tmp_path, cut + table(name)).startswith("line 1: ")
    assert refusal(tmp_path, "#DIV/0!" + cut.lstrip("0123456789") + table(name)).startswith("line 1: ")


@pytest.mark.parametrize(
    "text",
    [
        "0,R,4096,8192,1\n5,W,0,512,2\n",  # ours with a disk, or Alibaba's with another clock
        "0,4096,8192,w,551706\n0,0,512,r,551800\n",  # SPC's, but in which unit?
        "".join(f"{EPOCH},{n * 4096},4096,1,0\n" for n in range(9)),  # Tencent's, but in bytes
        "Platte,Byte,Länge,Art,Zeit\n" + table("SPC"),
        HEADERS["Alibaba"] + "1,R,0,512,12\n",
    ],
)
def test_a_table_that_only_resembles_a_published_one_is_refused(tmp_path, text):
    assert "time_us" in refusal(tmp_path, text)


@pytest.mark.parametrize("column", ["device_id", "LUN", "volume", "Volume ID", "dev", "ASU", "Disk No."])
def test_a_column_of_disks_has_many_names(tmp_path, column):
    rows = (f"{t}000000,{'RW'[w]},{s * 512},{n * 512},d{d},{t}\n" for t, d, w, s, n in LOAD)
    assert read(tmp_path, f"time_us,op,offset,length,{column},pid\n" + "".join(rows)) == REQUESTS


def test_several_columns_name_a_disk_together(tmp_path):
    rows = read(tmp_path, "host,lun,op,offset,length\na,0,R,0,1\nb,0,R,0,1\na,1,R,0,1\nb,0,R,0,1\n")
    assert [row[2] // DISK_SPAN for row in rows] == [0, 1, 2, 1]


@pytest.mark.parametrize(
    ("names", "row"),
    [
        ("offset_sectors,length_sectors", "3,8"),
        ("Offset (sectors),Size", "3,4096"),
        ("LBA,Sectors", "3,8"),
        ("offset,nr_sectors", "1536,8"),
        ("sector,offset,length", "3,1536,4096"),
    ],
)
def test_a_header_may_say_that_it_counts_sectors(tmp_path, names, row):
    assert read(tmp_path, f"time_s,op,{names}\n0,R,{row}\n") == [(0, R, 1536, 4096)]


def own_csv(requests, names="offset,length"):
    return f"op,{names}\n" + "".join(f"R,{offset},{length}\n" for offset, length in requests)


def scattered(count, grain, shift=0):
    return [n * grain + shift for n in random.Random(count).choices(range(count), k=300)]


JITTERED = [offset + n * 37 % 512 for n, offset in enumerate(scattered(9, 4096))]
IN_SECTORS = {
    "blocks": scattered(10**7, 8),
    "a partition at sector 63": scattered(10**7, 8, 63),
    "any sector of a small disk": scattered(10**4, 1),
    "a stream": range(5, 2405, 8),
}


@pytest.mark.parametrize("load", IN_SECTORS)
@pytest.mark.parametrize("length", [8, 4096])
def test_sectors_under_a_header_without_units_are_refused(tmp_path, load, length):
    requests = [(sector, length) for sector in IN_SECTORS[load]]
    assert "seem to count sectors" in refusal(tmp_path, own_csv(requests))
    rows = read(tmp_path, own_csv(requests, "offset_bytes,length_bytes"))
    assert [row[2:] for row in rows] == requests


def test_a_row_of_units_that_says_sectors_is_not_skipped(tmp_path):
    assert "speaks of sectors" in refusal(tmp_path, "op,offset,length\n,sectors,bytes\nR,8,512\n")


@pytest.mark.parametrize("length", [100, 1000, 512, 4096])
@pytest.mark.parametrize(
    "offsets", [scattered(10**8, 1), scattered(999, 4096, 100), scattered(10**4, 1000), JITTERED]
)
def test_byte_offsets_need_not_be_whole_sectors(tmp_path, offsets, length):
    requests = [(offset, length) for offset in offsets]
    assert [row[2:] for row in read(tmp_path, own_csv(requests))] == requests
