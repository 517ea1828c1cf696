import pytest

from fusecache.sim.traces.requests import DISK_SPAN
from tests.traces.reading import D, F, R, W, read, refusal

HEADER = "time_us,op,offset,length\n"
BODY = "0,W,21981565440,512\n242639,R,512000,8192\n1376738,R,4096,4096\n"
CLEAN = HEADER + BODY
REQUESTS = [(0, W, 21981565440, 512), (242639, R, 512000, 8192), (1376738, R, 4096, 4096)]


def rewritten(change):
    return "".join(change(line.split(",")) + "\n" for line in CLEAN.splitlines())


def grouped(mark, separator):
    def cell(text):
        return f'"{int(text):,}"'.replace(",", mark) if text.isdigit() else text

    return rewritten(lambda cells: separator.join(map(cell, cells)))


SAME_TRACE = {
    "clean": CLEAN,
    "byte order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").replace(",", "\t").encode("utf-16"),
    "utf-16-le without a mark": CLEAN.encode("utf-16-le"),
    "utf-16-be without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Übersicht\n" + grouped("\xa0", ";")).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "crcrlf": CLEAN.replace("\n", "\r\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "dos end of file": CLEAN + "\x1a",
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "upper case": CLEAN.upper(),
    "words": "Time (µs),Operation,Offset [bytes],Size\n" + BODY.replace("R", "read").replace("W", "Write"),
    "reversed": rewritten(lambda cells: ",".join(reversed(cells))),
    "quoted": rewritten(lambda cells: ",".join(f'"{cell}"' for cell in cells)),
    "empty first column": rewritten(lambda cells: "\t" + "\t".join(cells) + "\t"),
    "notes": rewritten(lambda cells: '"a, ""b""\nc",' + ",".join(cells)),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "title": 'The "op, offset and length of disk 1\nExported,2024-01-02\n,,,\n' + CLEAN,
    "units": HEADER + "us,,bytes,bytes\n" + BODY,
    "comments": "# " + HEADER + "# by hand\n#5,R,0,512\n" + BODY,
    "joined files": CLEAN.replace("242639", "\ufeff" + HEADER + "242639"),
    "whole numbers with a point": rewritten(lambda c: ",".join(x + ".0" * x.isdigit() for x in c)),
    "decimal commas": rewritten(lambda c: ";".join(x + ",00" * x.isdigit() for x in c)),
    "exponents": CLEAN.replace("21981565440", "2.198156544E+10").replace("8192", "8.192e3"),
    "hexadecimal and suffixes": CLEAN.replace("4096,4096", "0x1000,4k"),
    "thousands commas": grouped(",", ","),
    "thousands points": grouped(".", ";"),
    "thousands apostrophes": grouped("'", ";"),
    "milliseconds": CLEAN.replace("_us", "_ms").replace("242639", "242.639").replace("1376738", "1376.738"),
    "seconds": CLEAN.replace(",", ";")
    .replace("_us", "_s")
    .replace("242639", "0,242639")
    .replace("137", "1,37"),
}


@pytest.mark.parametrize("form", SAME_TRACE)
def test_a_trace_is_the_same_however_it_was_saved(tmp_path, form):
    assert read(tmp_path, SAME_TRACE[form]) == REQUESTS


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,X,0,512", "the op 'X' is none of"),
        ("1,R,0", "the length is missing"),
        ("1,R,,512", "the offset is missing"),
        ("1", "'1' has no op in column 2"),
        ("Total,,9,9", "'Total,,9,9' has no op"),
        ("#N/A,R,0,512", "the time '#n/a' is not a number"),
        ("1,R,-512,512", "the offset '-512' is negative"),
        ("1,R,nan,512", "the offset 'nan' is not a number"),
        ("1,R,0,512.5", "the length '512.5' is not a whole number"),
        ("1,R,4,096,512", "the row has 5 fields, not 4"),
        ("1,R,2.19816E+10,512", "the offset '2.19816e+10' has lost digits"),
        ("1,R,99999999999999999999,512", "the offset '99999999999999999999' is too large"),
        ("1,R,1e999,512", "the offset '1e999' is too large"),
        (f"1,R,{2**52},512", f"the request ends at byte {2**52 + 512}, beyond 4 PiB"),
        (f"1,R,0,{2**32 + 1}", f"a read or write of {2**32 + 1} bytes is over the limit"),
        ('1,"R,0,512', "a quote is never closed"),
        ("1,\x1b[2J,0,512", r"the op '\x1b[2J'"),
    ],
)
def test_a_broken_row_is_refused_with_its_line_and_the_cause(tmp_path, row, cause):
    assert refusal(tmp_path, f"Title\n\n{CLEAN}{row}\n{BODY}").startswith(f"line 7: {cause}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        (HEADER, "the trace has no reads and no writes"),
        (BODY, "line 1: no header above this row"),
        (BODY + CLEAN, "line 1: no header above this row"),
        ("\nhello\n", "line 2: 'hello' starts no known format"),
        ("time_us,op,offset\n0,R,0\n", "line 1: the header has no column length"),
        ("time,op,offset,length\n" + BODY, "line 1: no column gives the time with its unit"),
        ("offset,op,offset,length\n" + BODY, "line 1: columns 1 and 3 could both be the offset"),
        (HEADER + "ms,,,\n" + BODY, "line 2: 'ms' has no op"),
        ("op;offset;length\nR;512.000;512\n", "line 2: the offset '512.000' may be a fraction or"),
        ("5,hm,0,Wrote,0,512,7\n6,hm,0,Read,0,512,7\n", "line 1: '5,hm,0,Wrote,0,512,7' has no header"),
    ],
)
def test_an_ambiguous_file_is_refused(tmp_path, text, message):
    assert refusal(tmp_path, text).startswith(message)


def test_the_clock_starts_at_zero_and_never_falls(tmp_path):
    rows = read(tmp_path, HEADER + "100,R,0,1\n130,R,0,1\n90,R,0,1\n140,R,0,1\n")
    assert [row[0] for row in rows] == [0, 30, 30, 40]


def test_discards_and_flushes_are_kept_and_empty_requests_are_not(tmp_path):
    rows = read(tmp_path, f"op,offset,length\nD,0,{2**40}\nF,,\nR,4096,0\nW,7,1\n")
    assert rows == [(0, D, 0, 2**40), (0, F, 0, 0), (0, W, 7, 1)]


MSR = "128166000000000000,web,1,Write,8192,512,90\n128166000000012340,web,1,Read,0,4096,80\n"
MSR_HEADER = "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n"


@pytest.mark.parametrize(
    "text",
    [
        MSR,
        MSR_HEADER + MSR,
        "A title\n\n" + MSR.replace(",", ";").replace("web", "WEB", 1),
        "".join(",".join(line.split(",")[::-1]) + "\n" for line in (MSR_HEADER + MSR).splitlines()),
        MSR.replace("128166000000000000", "1.28166E+17").encode("utf-8-sig"),
    ],
)
def test_msr_cambridge_counts_time_in_ticks_of_100_ns(tmp_path, text):
    assert read(tmp_path, text) == [(0, W, 8192, 512), (1234, R, 0, 4096)]


def test_each_disk_of_each_host_has_addresses_of_its_own(tmp_path):
    disks = ["web,1", "db,1", "web,0", "db,1"]
    rows = read(tmp_path, "".join(f"0,{disk},Read,512,512,1\n" for disk in disks))
    assert [row[2] for row in rows] == [512 + n * DISK_SPAN for n in (0, 1, 2, 1)]


def test_disks_that_cannot_lie_side_by_side_are_refused(tmp_path):
    many = "".join(f"0,web,{disk},Read,0,512,1\n" for disk in range(257))
    assert refusal(tmp_path, many).startswith("line 257: a trace may cover up to 256 disks")
    large = f"0,web,0,Read,0,512,1\n0,web,1,Read,{DISK_SPAN},512,1\n"
    assert refusal(tmp_path, large).startswith("line 2: in a trace of several disks")
