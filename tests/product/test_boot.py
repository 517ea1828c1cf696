"""What the files of examples/boot make systemd and mount(8) run, on a real mount."""

import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from fusecache.fs.loops import loops_over
from tests.mounts import fusecache, read_at, require_root, run, wait_until, write_at
from tests.product.private import run_privately

BOOT = Path(__file__).parents[2] / "examples/boot"
BIN = Path(sys.executable).parent


def localised(name, scratch):
    text = (BOOT / name).read_text().replace("/usr/local/bin", str(BIN))
    return text.replace("/ssd", str(scratch.path)).replace("/mnt/fc", str(scratch.path / "mnt"))


def command_of(unit, key, scratch, instance="data"):
    (line,) = re.findall(rf"^{key}=(.*)", localised(unit, scratch), re.M)
    unescaped = run("systemd-escape", "--unescape", instance).stdout.removesuffix("\n")
    words = shlex.split(line.replace("$$", "$"))
    return [word.replace("%i", instance).replace("%I", unescaped) for word in words]


@pytest.mark.parametrize(("name", "instance"), [("vm-data", "vm-data"), ("my vm-1", r"my\x20vm\x2d1")])
def test_the_loop_unit_takes_a_name_plain_or_escaped(scratch, name, instance):
    require_root()
    image = scratch.mount("--cache", scratch.cache(), "--backing", f"{name}={scratch.backing()}").image(name)
    loop = run(*command_of("fusecache-loop@.service", "ExecStart", scratch, instance)).stdout.strip()
    assert [each.node for each in loops_over(str(image))] == [loop]
    run(*command_of("fusecache-loop@.service", "ExecStop", scratch, instance))
    wait_until(lambda: not loops_over(str(image)), "the loop device to go")


def test_the_units_commands_start_and_stop_every_layer(scratch):
    require_root()
    scratch.start("--mode", "writeback").umount()
    image = scratch.path / "mnt/data"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(scratch.path / "notify"))
        manager.settimeout(60)
        environment = os.environ | {"NOTIFY_SOCKET": manager.getsockname()}
        service = subprocess.Popen(command_of("fusecache.service", "ExecStart", scratch), env=environment)
        while b"READY=1" not in manager.recv(4096).split():
            pass
        assert read_at(image, 0, 4) == bytes(4)
        loop = run(*command_of("fusecache-loop@.service", "ExecStart", scratch)).stdout.strip()
        write_at(loop, 0, b"kept")
        run(*command_of("fusecache-loop@.service", "ExecStop", scratch))
        wait_until(lambda: not loops_over(str(image)), "the loop device to go")
        service.send_signal(signal.SIGTERM)
        assert service.wait(60) == 0
    assert os.listdir(image.parent) == []
    assert read_at(scratch.mount().image(), 0, 4) == b"kept"


def test_the_helper_mounts_once_and_answers_as_mount_expects(scratch):
    cache, backing, mnt = scratch.cache(), scratch.backing(), scratch.mountpoint()
    helper = BIN / "mount.fusecache"
    scratch.expect_warning("absent")
    assert "No such file" in run(helper, scratch.path / "absent", mnt, "-o", "rw", status=32).stderr
    run(helper, cache, mnt, "-o", "ro", status=1)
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
