"""Files that answer EAGAIN, and files that are deleted under a mount."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from fusecache.devices import queued
from fusecache.devices.core import Buffer, Op
from tests.devices.scratch import opened
from tests.mounts import MIB, read_at, run, wait_until, write_at
from tests.outside.test_nbd_servers import succeeds
from tests.remote.test_mounted import read_direct

DIRTY = ("--mode", "writeback", "--set", "writeback_running=0")


@pytest.fixture
def busy(scratch):
    """data.img, by way of a filesystem that answers EAGAIN twice to each transfer."""
    folder, program = scratch.mountpoint("busy"), Path(__file__).with_name("busy_filesystem.py")
    with subprocess.Popen(
        [sys.executable, program, folder, scratch.backing(content=b"o" * 2 * MIB)]
    ) as server:
        try:
            wait_until((folder / "disk").exists, "the filesystem")
            yield folder / "disk"
        finally:
            run("fusermount3", "-uz", folder)
            server.kill()


@pytest.mark.parametrize("io_uring", ["1", "0"])
@pytest.mark.long
def test_a_transfer_that_ends_with_eagain_is_sent_again(scratch, busy, monkeypatch, io_uring):
    monkeypatch.setenv("FUSECACHE_IO_URING", io_uring)
    mount = scratch.mount("--cache", scratch.cache(), "--backing", f"data={busy}", "--mode", "writethrough")
    write_at(mount.image(), 4096, b"n" * 4096)
    assert read_direct(mount.image(), MIB) == b"o" * 4096
    mount.umount()
    assert read_at(scratch.path / "data.img", 4095, 4098) == b"o" + b"n" * 4096 + b"o"


@pytest.mark.parametrize(("io_uring", "op"), [("1", Op.FLUSH), ("0", Op.READ)])
async def test_eagain_without_end_becomes_an_error(scratch, busy, monkeypatch, io_uring, op):
    """Through io_uring it is a flush, since Linux repeats a read of this filesystem by itself."""
    monkeypatch.setenv("FUSECACHE_IO_URING", io_uring)
    monkeypatch.setattr(queued, "MOST_RESENDS", 10)
    async with opened(busy) as device:
        (scratch.path / "data.img.jammed").touch()
        with pytest.raises(BlockingIOError):
            await device.begin(op, 0, 4096, Buffer(4096)).result()
        assert not device.transfers


async def test_a_flush_of_the_page_cache_is_not_sent_again(scratch, busy):
    os.truncate(scratch.path / "data.img", MIB + 1)  # which rules out direct I/O
    async with opened(busy) as device:
        await device.write(0, b"x")
        with pytest.raises(BlockingIOError):
            await device.flush()


@pytest.mark.parametrize("then", ["nothing", "replaced", "takeover"])
@pytest.mark.long
def test_what_was_flushed_to_a_cache_file_that_is_deleted_reaches_the_backing_device(scratch, then):
    scratch.expect_warning("cache")
    scratch.skip_check()
    mount, data = scratch.start(*DIRTY), os.urandom(3 * MIB)
    write_at(mount.image(), 0, data)
    (scratch.path / "cache.bin").unlink()
    if then == "replaced":
        scratch.cache()
    elif then == "takeover":
        mount.kill_server()
    if succeeds(write_at, mount.image(), 8 * MIB, b"late"):
        assert read_at(scratch.path / "data.img", 8 * MIB, 4) == b"late"
    assert mount.status()["problems"]
    mount.umount()
    assert read_at(scratch.path / "data.img", 0, len(data)) == data


@pytest.mark.long
def test_a_deleted_backing_file_takes_no_dirty_data_and_is_not_read_in_place_of_its_copy(scratch):
    scratch.expect_warning("data")
    mount, file = scratch.start(*DIRTY, content=b"o" * 2 * MIB), scratch.path / "data.img"
    write_at(mount.image(), 0, b"n" * 4096)
    file.unlink()
    mount.run("drain", "--timeout", "1", status=1)
    assert mount.device()["dirty_bytes"] == 4096
    with pytest.raises(OSError, match="Input/output"):
        read_direct(mount.image(), MIB)
    mount.umount("--keep-dirty")
