"""What blkparse and fio write."""

import json
import shutil
import subprocess

import pytest

from fusecache.sim.traces.requests import DISK_SPAN
from tests.traces.reading import D, F, R, W, read, refusal


def events(*lines, device="8,16"):
    """Each event is a millisecond after the one before."""
    return "".join(f"  {device}   1 {n:8} 0.{n:03}000000  77  {line}\n" for n, line in enumerate(lines))


LIFE_OF_TWO_REQUESTS = events(
    "A   R 100 + 8 <- (8,17) 36",
    "Q   R 100 + 8 [my app]",
    "G   R 100 + 8 [my app]",
    "P   N [my app]",
    "I   R 100 + 8 [my app]",
    "U   N [my app] 1",
    "D   R 100 + 8 [my app]",
    "m   N bfq77 dispatched a request",
    "Q WSM 208 + 16 [db]",
    "G WSM 208 + 16 [db]",
    "I WSM 208 + 16 (  110) [db]",
    "D WSM 208 + 16 [db]",
    "C   R 100 + 8 [0]",
    "C WSM 208 + 16 [0]",
)
SUMMARY = """\
CPU1 (8,16):
 Reads Queued:           1,        4KiB\t Writes Queued:           1,        8KiB
 Read depth:             1        \t Write depth:             1
 IO unplugs:             1        \t Timer unplugs:           0

Total (8,16):
Throughput (R/W): 4KiB/s / 8KiB/s
Events (8,16): 14 entries
Skips: 0 forward (0 -   0.0%)
Input file sdb.blktrace.1 added
"""


def without_time(rows):
    return [row[1:] for row in rows]


def test_a_blkparse_request_counts_once_when_it_is_queued(tmp_path):
    text = "Input file sdb.blktrace.0 added\n" + LIFE_OF_TWO_REQUESTS + SUMMARY
    assert read(tmp_path, text) == [(0, R, 51200, 4096), (7000, W, 106496, 8192)]


@pytest.mark.parametrize("actions", ["Q", "D", "C", "I", "G", "DC", "IDC", "GIDC", "QC"])
def test_any_choice_of_events_gives_the_same_requests(tmp_path, actions):
    lines = [line for line in LIFE_OF_TWO_REQUESTS.splitlines() if line.split()[5] in actions]
    assert without_time(read(tmp_path, "\n".join(lines))) == [(R, 51200, 4096), (W, 106496, 8192)]


def test_merges_and_splits_add_nothing(tmp_path):
    text = events("Q W 0 + 8 [a]", "Q W 8 + 8 [a]", "M W 8 + 8 [a]", "X W 0 / 4 [a]", "D W 0 + 16 [a]")
    assert without_time(read(tmp_path, text)) == [(W, 0, 4096), (W, 4096, 4096)]


def test_a_requeued_request_counts_once_but_a_repeated_one_twice(tmp_path):
    issue, done = "D R 8 + 8 [a]", "C R 8 + 8 [0]"
    assert len(read(tmp_path, events(issue, "R R 8 + 8 [0]", issue, done, issue, done))) == 2


def test_flags_tell_flushes_discards_and_commands_from_data(tmp_path):
    text = events(
        "D FWS [jbd2]",
        "D FN [kworker]",
        "D FWFS 8 + 8 [jbd2]",
        "D RA 16 + 8 [cat]",
        "D DS 0 + 2048 [fstrim]",
        "D R 36 (12 00 00 00 24 00 ..) [scsi_id]",
        "D N 0 (00 ..) [smartd]",
    )
    expected = [(F, 0, 0), (F, 0, 0), (W, 4096, 4096), (R, 8192, 4096), (D, 0, 1 << 20)]
    assert without_time(read(tmp_path, text)) == expected


def test_each_device_is_read_by_the_events_that_it_has(tmp_path):
    text = events("Q R 0 + 8 [a]", "D R 0 + 8 [a]") + events("D W 0 + 8 [a]", "C W 0 + 8 [0]", device="8,32")
    assert without_time(read(tmp_path, text)) == [(R, 0, 4096), (W, DISK_SPAN, 4096)]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (events("Q R 100 +"), "the count of sectors should be a number"),
        (events("Q R 1x0 + 8 [a]"), "the sector should be a number, not '1x0'"),
        (events("Q R 100"), "is cut short"),
        (events("Q R 100 8 [a]"), "not in blkparse's default format"),
        (events("Q"), "is cut short"),
        (events("Q ? 100 + 8 [a]"), "the flags '?' name no operation"),
        ("Segmentation fault\n", "is neither an event nor a summary"),
    ],
)
def test_a_broken_event_is_refused(tmp_path, line, cause):
    message = refusal(tmp_path, LIFE_OF_TWO_REQUESTS + line)
    assert message.startswith("line 15: ") and cause in message


def test_fio_version_2_takes_its_time_from_waits(tmp_path):
    lines = ["add", "open", "write 0 512", "wait 300 0", "sync 9 0", "wait 200 0", "trim 0 8192", "read 5 7"]
    text = "fio version 2 iolog\n" + "".join(f"/dev/sdb {line}\n" for line in [*lines, "close"])
    assert read(tmp_path, text) == [(0, W, 0, 512), (300, F, 0, 0), (500, D, 0, 8192), (500, R, 5, 7)]


def test_fio_version_3_may_name_several_files_with_spaces(tmp_path):
    header = "fio version 3 iolog\n"
    text = f"{header}1 /a b add\n10 /a b read 0 512\n{header}25 /a c write 0 512\n30 /a b read 512 512\n"
    assert read(tmp_path, text) == [(0, R, 0, 512), (15, W, DISK_SPAN, 512), (20, R, 512, 512)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fio version 4 iolog\n", "line 1: fio's iolog is read in versions 2 and 3"),
        ("/a add\n/a read 0 512\n", "line 1: this looks like fio's iolog without its first line"),
        ("fio version 2 iolog\n/a read 0\n", "line 2: '/a read 0' is not of the form FILE"),
        ("fio version 3 iolog\n/a read 0 512\n", "line 2: '/a read 0 512' is not of the form TIME FILE"),
        ("fio version 2 iolog\n/a read -1 512\n", "line 2: the offset should be a number"),
        ("fio version 2 iolog\nfio version 3 iolog\n", "line 2: a log of version 3 follows one of version 2"),
    ],
)
def test_a_broken_iolog_is_refused(tmp_path, text, message):
    assert refusal(tmp_path, text).startswith(message)


@pytest.mark.skipif(not shutil.which("fio"), reason="fio is not installed")
def test_a_log_of_real_fio_has_the_bytes_that_fio_reports(tmp_path):
    job = "--name=j --ioengine=null --size=8M --rw=randrw --bsrange=512-64k --fsync=9 --write_iolog=log"
    command = ["fio", *job.split(), "--output-format=json"]
    report = json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)
    rows = read(tmp_path, (tmp_path / "log").read_bytes())
    for op, name in (R, "read"), (W, "write"):
        assert sum(row[3] for row in rows if row[1] == op) == report["jobs"][0][name]["io_bytes"]
