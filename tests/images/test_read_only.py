"""`mount --read-only`: the newest data can be read, and no backing device is written."""

import errno
import os

import pytest

from fusecache_cli.mount_helper import mount_arguments
from tests.mounts import read_at, run, wait_until, write_at

OLD, NEW = b"old " * 4096, b"new " * 2048
DIRTY = ("--mode", "writeback", "--set", "writeback_running=0")


def leave_dirty(scratch, backing):
    mount = scratch.mount("--cache", scratch.cache(), "--backing", f"data={backing}", *DIRTY)
    write_at(mount.image(), 0, NEW)
    mount.umount("--keep-dirty")


def mount_read_only(scratch):
    eager = ("--set", "writeback_running=1", "--set", "writeback_percent=0")
    mount = scratch.mount("--cache", scratch.path / "cache.bin", "--read-only", *eager)
    assert read_at(mount.image(), 0, len(OLD)) == NEW + OLD[len(NEW) :]
    return mount


def test_dirty_data_is_shown_and_kept_for_a_later_mount(scratch):
    backing = scratch.backing(content=OLD)
    leave_dirty(scratch, backing)
    before = backing.stat().st_mtime_ns
    mount = mount_read_only(scratch)
    mount.kill_server()
    with pytest.raises(OSError) as refusal:
        os.open(mount.image(), os.O_WRONLY)
    assert refusal.value.errno == errno.EROFS
    scratch.expect_warning("read-only")
    for file, value in (("drain", 1), ("detach", "discard-dirty-data"), ("unregister", 1)):
        with pytest.raises(OSError):
            mount.write(f"data/{file}", value)
        assert "without --read-only" in mount.read("last_error")
    wait_until(lambda: mount.status()["problems"] == [], "the successor to open the backing file")
    assert mount.device()["dirty_bytes"] == len(NEW)
    assert mount.device()["writeback"]["state"] == "paused"
    assert "stays in the cache" in mount.umount().stderr
    assert (backing.stat().st_mtime_ns, read_at(backing, 0, len(OLD))) == (before, OLD)
    scratch.mount().umount()
    assert read_at(backing, 0, len(NEW)) == NEW


@pytest.mark.long
def test_a_disk_that_has_become_write_protected_shows_its_dirty_data(scratch):
    disk = scratch.losetup(scratch.backing(content=OLD))
    leave_dirty(scratch, disk)
    run("blockdev", "--setro", disk)
    try:
        mount = mount_read_only(scratch)
        loop = mount.loop()
        assert run("blockdev", "--getro", loop).stdout.strip() == "1" and read_at(loop, 0, 4) == NEW[:4]
        mount.umount()
    finally:
        run("blockdev", "--setrw", disk)
    scratch.mount().umount()
    assert read_at(disk, 0, len(NEW)) == NEW


@pytest.mark.long
def test_a_file_on_a_filesystem_that_has_become_read_only_shows_its_dirty_data(scratch):
    disk = scratch.losetup(scratch.backing("disk"))
    run("mkfs.ext4", "-q", disk)
    backing = scratch.mount_filesystem(disk) / "file"
    backing.write_bytes(OLD)
    leave_dirty(scratch, backing)
    run("mount", "-o", "remount,ro", backing.parent)
    scratch.expect_warning("--read-only")
    mount = scratch.mount()
    assert "--read-only" in mount.result.stderr
    mount.umount("--keep-dirty")
    mount_read_only(scratch).umount()
    run("mount", "-o", "remount,rw", backing.parent)
    scratch.mount().umount()
    assert read_at(backing, 0, len(NEW)) == NEW


def test_ro_in_fstab_is_that_flag():
    assert "--read-only" in mount_arguments("/cache", "/mnt", "ro,nofail")
