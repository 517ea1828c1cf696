"""What systemd and mount(8) run, on a real mount."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from fusecache.fs import notify
from fusecache.fs.loops import loops_over
from tests.mounts import fusecache, read_at, require_root, run, wait_until, write_at
from tests.product.machine import analyze, as_a_service
from tests.product.private import run_privately

BOOT = Path(__file__).parents[2] / "examples/boot"
BIN = Path(sys.executable).parent


def localised(name, scratch):
    text = (BOOT / name).read_text()
    return text.replace("/ssd", str(scratch.path)).replace("/mnt/fc", str(scratch.path / "mnt"))


def test_the_commands_in_the_first_releases_units_start_and_stop_every_layer(scratch):
    require_root()
    mnt, cache = scratch.mountpoint(), scratch.cache()
    devices = ("--cache", cache, "--backing", f"data={scratch.backing()}", "--mode", "writeback")
    service = as_a_service(scratch, BIN / "fusecache", "mount", mnt, "--foreground", *devices)
    loop = fusecache("loop", mnt, "--", "data").stdout.strip()
    write_at(loop, 0, b"kept")
    run("losetup", "--detach", loop)
    wait_until(lambda: not loops_over(str(mnt)), "the loop device to go")
    service.send_signal(signal.SIGTERM)
    assert service.wait(60) == 0
    assert os.listdir(mnt) == []
    assert read_at(scratch.mount().image(), 0, 4) == b"kept"


def test_a_start_asks_for_more_time_only_while_it_reads_or_writes(tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as manager:
        manager.bind(str(tmp_path / "notify"))
        monkeypatch.setenv("NOTIFY_SOCKET", manager.getsockname())
        looks, counts = [], iter([(1, 0), (1, 0), (2, 0), (2, 0), (2, 9)])
        monkeypatch.setattr(signal, "signal", lambda number, look: looks.append(look))
        monkeypatch.setattr(signal, "setitimer", lambda *_: None)
        monkeypatch.setattr(
            notify, "attribute", lambda *_: "read_bytes: {}\nwrite_bytes: {}".format(*next(counts))
        )
        notify.ask_for_time_while_working(os.getpid)
        for has_worked in (True, False, True, False, True):
            looks[0](signal.SIGALRM, None)
            with contextlib.nullcontext() if has_worked else pytest.raises(BlockingIOError):
                assert manager.recv(4096) == b"EXTEND_TIMEOUT_USEC=300000000"
        monkeypatch.undo()


@pytest.mark.long
def test_the_helper_mounts_once_and_answers_as_mount_expects(scratch):
    cache, backing, mnt = scratch.cache(), scratch.backing(), scratch.mountpoint()
    helper = BIN / "mount.fusecache"
    scratch.expect_warning("absent")
    assert "No such file" in run(helper, scratch.path / "absent", mnt, "-o", "rw", status=32).stderr
    run(helper, cache, mnt, "-o", "sync", status=1)
    for _ in range(2):
        run(
            helper,
            cache,
            mnt,
            "-n",
            "-o",
            f"rw,nofail,backing=data={backing},mode=writeback,writeback_percent=7",
        )
    assert (mnt / "control/data/writeback_percent").read_text() == "7\n"
    assert (mnt / "control/data/cache_mode").read_text() == "writethrough [writeback] writearound none\n"
    fusecache("umount", mnt)
    fusecache("check", cache)


@pytest.mark.long
def test_mount_all_follows_the_example_fstab(scratch):
    require_root()
    mount = scratch.start("--mode", "writeback")
    run("mkfs.ext4", "-q", mount.image())
    mount.umount()
    srv = scratch.mountpoint("srv")
    (scratch.path / "fstab").write_text(localised("fstab", scratch).replace("/srv", str(srv)))
    (scratch.mountpoint("sbin") / "mount.fusecache").symlink_to(BIN / "mount.fusecache")
    script = """
        cd "$1"
        mount -t overlay -o "lowerdir=$1/sbin:/usr/sbin" overlay /usr/sbin
        mount --all --fstab fstab
        mount --all --fstab fstab
        echo hello > srv/note
        umount srv mnt
    """
    run_privately(script, scratch.path)
    wait_until(lambda: fusecache("check", scratch.path / "cache.bin", status=None).returncode == 0)
    assert run("debugfs", "-R", "cat note", scratch.mount().image()).stdout == "hello\n"


def test_the_fstab_lines_put_the_filesystem_after_the_pool(tmp_path):
    generator = "/lib/systemd/system-generators/systemd-fstab-generator"
    environment = os.environ | {"SYSTEMD_FSTAB": str(BOOT / "fstab"), "SYSTEMD_PROC_CMDLINE": ""}
    subprocess.run([generator, tmp_path, tmp_path, tmp_path], env=environment, check=True)
    units = analyze(tmp_path, "local-fs.target", "srv.mount", "mnt-fc.mount")
    assert {"After: mnt-fc.mount", "Requires: mnt-fc.mount"} <= units["srv.mount"]
    assert "TimeoutSec=infinity" in (tmp_path / "mnt-fc.mount").read_text()
