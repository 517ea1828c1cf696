"""A mount outlives its server."""

import contextlib
import errno
import fcntl
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

from fusecache.fs import mounting
from fusecache.fs.mounttable import our_mount_at
from tests.load import VerifyingLoad
from tests.mounts import MIB, is_running, read_at, run, wait_until, write_at

WITHOUT_RESEND = "from fusecache.fs import protocol; protocol.HAS_RESEND = 0"


def children_of(pid):
    return map(int, run("ps", "-o", "pid=", "--ppid", pid, status=None).stdout.split())


def is_locked(path):
    with open(path) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def test_a_busy_loop_device_sees_only_pauses_until_the_supervisor_dies_too(scratch):
    mount = scratch.start("--mode", "writeback", cache_size=16 * MIB)
    loop = mount.loop()
    with VerifyingLoad(loop, 24 * MIB) as load:
        for _ in range(2):
            load.wait_for_progress(50)
            mount.kill_server()
        server = mount.server_pid
        os.kill(server, signal.SIGSTOP)
        time.sleep(0.3)
        os.kill(server, signal.SIGCONT)
        load.wait_for_progress()
        assert mount.server_pid == server
    write_at(loop, 0, b"")  # an fsync

    mount.crash()
    assert "Input/output error" in run("dd", f"if={loop}", "iflag=direct", "count=1", status=1).stderr
    again = scratch.mount()
    assert loop in again.result.stderr
    load.verify(again.image())


def test_a_takeover_without_the_fast_path_loses_nothing(scratch):
    mount = scratch.start("--mode", "writeback", "--no-fast-path")
    with VerifyingLoad(mount.image(), 4 * MIB) as load:
        load.wait_for_progress()
        mount.kill_server()
        load.wait_for_progress()


def test_the_new_server_has_the_devices_settings_and_open_files_of_that_moment(scratch):
    first, second, gone = (scratch.backing(name) for name in ("first", "second", "gone"))
    devices = ["--cache", scratch.cache(), "--backing", f"first={first}", "--backing", f"gone={gone}"]
    mount = scratch.mount(*devices, "--mode", "writethrough", "--set", "writeback_percent=5")
    mount.write("register_dev", f"second {second}")
    mount.write("register_cache", scratch.cache("more"))
    mount.run("unregister", "gone")
    assert not is_locked(gone)
    mount.write("first/cache_mode", "writeback")
    mount.write("first/writeback_percent", 30)

    with (
        open(mount.image("first"), "r+b", buffering=0) as image,
        open(mount.control / "first/writeback_percent", "r+b", buffering=0) as tunable,
    ):
        image.write(b"not flushed")
        inodes = [os.fstat(file.fileno()).st_ino for file in (image, tunable)]
        supervisor, server = mount.supervisor_pid, mount.server_pid
        scratch.expect_warning("starting a new one")
        os.kill(supervisor, signal.SIGSTOP)
        os.kill(server, signal.SIGKILL)
        wait_until(lambda: not is_running(server))
        locked = [is_locked(path) for path in (first, second, scratch.path / "more.bin")]
        os.kill(supervisor, signal.SIGCONT)
        assert locked == [True] * 3

        assert tunable.read() == b"30\n"
        tunable.write(b"31")
        assert read_at(mount.image("first"), 0, 11) == b"not flushed"
        assert [os.stat(file.name).st_ino for file in (image, tunable)] == inodes
        assert f"pid {os.getpid()}" in mount.run("unregister", "first", status=1).stderr

    status = mount.status()
    assert sorted(device["name"] for device in status["devices"]) == ["first", "second"]
    assert (len(status["caches"]), mount.device("first")["mode"]) == (2, "writeback")
    assert mount.read("first/writeback_percent") == "31"
    scratch.adopt(mount)


def test_a_server_that_keeps_dying_ends_in_errors(scratch):
    mount = scratch.start()
    supervisor = mount.supervisor_pid
    scratch.expect_warning("starting a new one", "giving up", "All I/O")
    with open(mount.image(), "rb", buffering=0) as image:
        while is_running(supervisor):
            with contextlib.suppress(OSError):
                for child in children_of(supervisor):
                    os.kill(child, signal.SIGKILL)
        with pytest.raises(OSError) as raised:
            image.read(1)
    assert raised.value.errno in (errno.ENOTCONN, errno.EIO)
    assert "giving up after 5 servers" in mount.log()
    assert "nothing was drained" in mount.umount(status=1).stderr
    assert not our_mount_at(str(mount.path))


def test_a_kernel_that_cannot_resend_gives_errors_and_keeps_acknowledged_writes(scratch):
    mount = scratch.start("--mode", "writeback", patch=WITHOUT_RESEND)
    scratch.expect_warning("starting a new one to save", "cannot resend", "All I/O")
    write_at(mount.image(), 0, b"not flushed", sync=False)
    supervisor = mount.supervisor_pid
    os.kill(mount.server_pid, signal.SIGKILL)
    wait_until(lambda: not is_running(supervisor))
    with pytest.raises(OSError, match="not connected"):
        os.statvfs(mount.path)
    assert read_at(scratch.mount().image(), 0, 11) == b"not flushed"


def test_a_server_whose_supervisor_died_stops_cleanly(scratch):
    mount = scratch.start("--mode", "writeback")
    scratch.expect_warning("supervisor")
    write_at(mount.image(), 0, b"not flushed", sync=False)
    server = mount.server_pid
    os.kill(mount.supervisor_pid, signal.SIGKILL)
    wait_until(lambda: not is_running(server))
    assert read_at(scratch.mount().image(), 0, 11) == b"not flushed"


def test_writes_survive_a_server_that_dies_between_the_unmount_and_its_stop(scratch):
    mount = scratch.start("--mode", "writeback")
    scratch.expect_warning("starting a new one")
    write_at(mount.image(), 0, b"not flushed", sync=False)
    server, supervisor = mount.server_pid, mount.supervisor_pid
    os.kill(server, signal.SIGSTOP)
    mounting.unmount(str(mount.path), lazy=True)
    os.kill(server, signal.SIGKILL)
    wait_until(lambda: not is_running(supervisor))
    assert read_at(scratch.mount().image(), 0, 11) == b"not flushed"


def kill_twenty_times(mount):
    for _ in range(20):
        time.sleep(2)
        mount.kill_server()


@pytest.mark.long
@pytest.mark.timeout(900)
def test_twenty_kills_under_a_verifying_load(scratch):
    """With `pytest -s`, prints the longest stall."""
    mount = scratch.start("--mode", "writeback", size=256 * MIB, cache_size=64 * MIB)
    with VerifyingLoad(mount.loop(), 128 * MIB, threads=8) as load:
        kill_twenty_times(mount)
    print(f"{load.requests} requests, longest stall {load.longest_stall_seconds:.2f} s")
    mount.umount()
    load.verify(scratch.path / "data.img")


@pytest.mark.long
@pytest.mark.timeout(900)
def test_twenty_kills_under_a_busy_ext4(scratch):
    mount = scratch.start("--mode", "writeback", size=512 * MIB, cache_size=64 * MIB)
    loop = mount.loop()
    run("mkfs.ext4", "-q", loop)
    root = scratch.mount_filesystem(loop, "-o", "errors=remount-ro,discard")
    (root / "file").touch()
    os.truncate(root / "file", 32 * MIB)
    source, stop = Path(os.__file__).parent / "email", scratch.path / "stop"
    churn = 'until [ -e "$2" ]; do rm -rf "$1"; cp -r "$0" "$1"; sync -f "$1"; sleep 0.1; done'
    with subprocess.Popen(["sh", "-ec", churn, source, root / "tree", stop]) as copier:
        try:
            with VerifyingLoad(root / "file", 32 * MIB) as load:
                kill_twenty_times(mount)
        finally:
            stop.touch()
    assert copier.returncode == 0
    print(f"{load.requests} requests, longest stall {load.longest_stall_seconds:.2f} s")
    run("umount", root)
    mount.umount()
    run("e2fsck", "-fn", scratch.path / "data.img")
    root = scratch.mount_filesystem(scratch.losetup(scratch.path / "data.img"), "-o", "ro")
    load.verify(root / "file")
    run("diff", "-r", "--exclude=__pycache__", source, root / "tree")
