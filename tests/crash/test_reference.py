"""The reference disk allows what a good disk may do, and nothing else."""

import pytest

from tests.crash.reference import SECTOR, BrokenPromise, Reference

A, B, C = (letter * SECTOR for letter in (b"a", b"b", b"c"))


@pytest.fixture
def disk():
    return Reference("disk", {0: A})


def write(disk, data, offset=0, succeeded=True):
    disk.end_write(disk.begin_write(offset, len(data), data), succeeded)


def allowed(disk, values=(A, B, C)):
    found = []
    for value in values:
        try:
            disk.check(0, value, "a read")
        except BrokenPromise:
            continue
        found.append(value)
    return found


def cut(disk):
    return disk.after_crash(keeps_acknowledged=False)


def test_a_read_sees_the_last_write_and_a_crash_any_since_the_flush(disk):
    write(disk, B)
    disk.end_flush(disk.begin_flush())
    write(disk, C)
    assert allowed(disk) == allowed(disk.after_crash(keeps_acknowledged=True)) == [C]
    assert allowed(cut(disk)) == [B, C]


def test_a_flush_does_not_cover_a_write_that_was_under_way(disk):
    under_way, flush = disk.begin_write(0, SECTOR, B), disk.begin_flush()
    disk.end_write(under_way, True)
    disk.end_flush(flush)
    assert allowed(cut(disk)) == [A, B]


def test_of_two_writes_at_once_either_may_win(disk):
    for each in [disk.begin_write(0, SECTOR, B), disk.begin_write(0, SECTOR, C)]:
        disk.end_write(each, True)
    assert allowed(disk) == [B, C]


def test_a_failed_write_may_or_may_not_show(disk):
    write(disk, B, succeeded=False)
    disk.end_flush(disk.begin_flush())
    assert allowed(disk) == [A, B]


def test_what_was_read_after_a_crash_stays(disk):
    write(disk, B)
    after = cut(disk)
    after.settle(0, A)
    assert allowed(after) == allowed(cut(after)) == [A]


def test_a_write_of_some_bytes_keeps_the_rest_of_the_sector(disk):
    write(disk, b"bb", offset=3)
    patched = A[:3] + b"bb" + A[5:]
    assert allowed(disk, (A, patched, bytes(3) + b"bb" + bytes(SECTOR - 5))) == [patched]
