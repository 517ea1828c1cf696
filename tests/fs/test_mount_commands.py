"""mount, loop and umount: their ends, their refusals and their messages."""

import os
import pty
import signal
import socket
from pathlib import Path

import pytest

from fusecache.fs.loops import loops_over
from fusecache.fs.mounttable import our_mount_at
from tests.mounts import MIB, fusecache, is_running, read_at, require_root, run, wait_until, write_at
from tests.nbdkit import Nbdkit

PAUSED = ("--mode", "writeback", "--set", "writeback_running=0")


def queue_setting(loop, name):
    return int(Path("/sys/block", os.path.basename(loop), name).read_text())


@pytest.mark.long
def test_bad_input_is_refused_by_name_and_leaves_no_mount(scratch):
    cache, backing, path = scratch.cache(), scratch.backing(), scratch.mountpoint()
    (scratch.path / "link").symlink_to(path / "inside")
    scratch.expect_warning("error: ")
    cases = [
        ([scratch.path / "nowhere", "--cache", cache], "does not exist"),
        ([backing, "--cache", cache], "not a directory"),
        ([path, "--cache", scratch.path / "missing"], "missing"),
        ([path, "--cache", backing], "format"),
        ([path, "--cache", cache, "--backing", cache], "cache.bin"),
        ([path, "--cache", cache, "--backing", f"control={backing}"], "control"),
        ([path, "--cache", path / "cache.bin"], "lies inside the mount"),
        ([path, "--cache", cache, "--backing", scratch.path / "link"], "inside the mount"),
    ]
    for arguments, cause in cases:
        message = fusecache("mount", *arguments, status=1).stderr
        assert cause in message and len(message.splitlines()) <= 2, message
        assert not our_mount_at(str(path))
    assert "nonsense" in fusecache("mount", path, "--cache", cache, "--set", "nonsense=1", status=2).stderr
    assert "not a fusecache mount" in fusecache("umount", path, status=1).stderr
    assert os.listdir(scratch.mount().path) == ["control"]


def test_a_running_mount_refuses_rivals_and_its_own_images(scratch):
    mount = scratch.start()
    scratch.expect_warning("in use", "inside the mount")
    cache, other = scratch.path / "cache.bin", scratch.mountpoint("other")
    assert "already mounted" in fusecache("mount", mount.path, "--cache", cache, status=1).stderr
    assert str(mount.path) in fusecache("mount", other, "--cache", cache, status=1).stderr
    assert "it has data" in mount.run("loop", "nothing", status=1).stderr

    loop = mount.loop()
    run("mkfs.ext4", "-q", loop)
    above = scratch.mount_filesystem(loop) / "file"
    above.write_bytes(bytes(MIB))
    for location in (
        mount.image(),
        f"nbd+unix:///?socket={mount.path}/s",
        loop,
        above,
        scratch.losetup(above),
    ):
        message = mount.run("register", "--backing", f"snake={location}", status=1).stderr
        assert "inside the mount" in message


def test_a_stopped_mount_does_not_hold_up_the_start_of_another(scratch):
    mount = scratch.start()
    loop, server = mount.loop(), mount.server_pid
    run("mkfs.ext4", "-q", loop)
    scratch.mount_filesystem(loop)
    os.kill(server, signal.SIGSTOP)
    try:
        other = scratch.mount("--backing", scratch.backing("other"), at="other")
        assert "nothing is cached" in other.result.stderr
        assert sorted(os.listdir(other.path)) == ["control", "other.img"]
    finally:
        os.kill(server, signal.SIGCONT)


def test_umount_names_users_then_drains_and_releases_only_its_own_loops(scratch):
    mount = scratch.start(*PAUSED)
    pids, loop = [mount.server_pid, mount.supervisor_pid], mount.loop()
    assert mount.loop() == loop
    assert [queue_setting(loop, name) for name in ("loop/dio", "queue/logical_block_size")] == [1, 512]
    assert queue_setting(loop, "queue/discard_max_bytes") > 0
    run("mkfs.ext4", "-q", loop)
    root = scratch.mount_filesystem(loop)
    (root / "file").write_text("through the cache")
    foreign = scratch.losetup(mount.image(), "--read-only")
    assert read_at(foreign, 1080, 2) == b"\x53\xef"  # ext4's magic, without direct I/O
    with open(mount.image()):
        message = mount.umount(status=1).stderr
    for user in (f"{loop} (mounted at {root})", foreign, f"pid {os.getpid()}"):
        assert user in message

    assert f"`umount {root}`" in fusecache("umount", root, status=1).stderr
    run("umount", root)
    run("losetup", "--detach", foreign)
    mount.umount()
    assert not any(map(is_running, pids)) and not loops_over(str(mount.path)) and not os.listdir(mount.path)
    assert run("debugfs", "-R", "cat file", scratch.path / "data.img").stdout == "through the cache"


@pytest.mark.parametrize("how", ["keep-dirty", "fusermount3"])
def test_other_unmounts_keep_dirty_data_for_the_next_start(scratch, how):
    mount = scratch.start(*PAUSED)
    write_at(mount.image(), 0, b"x" * MIB, sync=False)
    if how == "keep-dirty":
        assert "dirty data stays in the cache" in mount.umount("--keep-dirty").stderr
    else:
        run("fusermount3", "-u", mount.path)
    again = scratch.mount()
    assert "keeping 1 MiB of dirty data" in again.log()
    assert (again.device()["dirty_bytes"], read_at(again.image(), 0, MIB)) == (MIB, b"x" * MIB)
    assert read_at(scratch.path / "data.img", 0, MIB) == bytes(MIB)


@pytest.mark.parametrize("victim", ["server_pid", "supervisor_pid"])
def test_sigterm_under_a_mounted_ext4_keeps_the_data_and_unmounts(scratch, victim):
    mount = scratch.start(*PAUSED, foreground=True)
    assert os.getpgid(mount.server_pid) == os.getpgid(0)
    loop = mount.loop()
    run("mkfs.ext4", "-q", loop)
    root = scratch.mount_filesystem(loop)
    (root / "file").write_text("flushed")
    run("sync", "-f", root)
    os.kill(getattr(mount, victim), signal.SIGTERM)
    assert mount.process.wait(60) == 0
    assert not our_mount_at(str(mount.path)) and "of dirty data in the cache" in mount.log()
    assert f"losetup -d {loop}" in mount.log()
    run("umount", root)
    assert (scratch.mount_filesystem(scratch.mount().loop()) / "file").read_text() == "flushed"


def test_readiness_is_signalled_once_the_images_work_and_odd_paths_stay_text(scratch):
    odd = "a b,allow_other\\ \"'\n\x1b[31m"
    cache = scratch.cache(odd)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        address = f"fusecache-test-{os.getpid()}"
        manager.bind("\0" + address)
        manager.settimeout(60)
        environment = {**os.environ, "NOTIFY_SOCKET": "@" + address}
        backing = f"data={scratch.backing(content=b'ready')}"
        mount = scratch.mount(
            "--cache", cache, "--backing", backing, at=odd, foreground=True, env=environment
        )
        assert manager.recv(100) == b"READY=1\nSTATUS="  # which ends the progress report
    assert read_at(mount.image(), 0, 5) == b"ready"
    assert our_mount_at(str(mount.path)).source == str(cache)
    assert "\x1b" not in mount.log()
    mount.umount()
    assert mount.process.wait(60) == 0


def test_a_daemon_keeps_neither_its_callers_pipes_nor_its_working_directory(scratch):
    read_end, write_end = os.pipe()
    scratch.expect_warning("nbd")
    with Nbdkit("memory", "1M") as remote:
        relative = os.path.relpath(remote.socket, scratch.mountpoint())
        backing = f"far=nbd+unix:///?socket={relative}"
        mount = scratch.start("--backing", backing, pass_fds=[write_end], cwd=scratch.mountpoint())
        assert mount.device("far")["path"] == remote.uri
    os.close(write_end)
    os.set_blocking(read_end, False)
    assert os.read(read_end, 1) == b""
    os.close(read_end)


def test_images_come_grow_and_go_while_mounted(scratch):
    mount = scratch.start(size=8 * MIB)
    loop = mount.loop()
    os.truncate(scratch.path / "data.img", 16 * MIB)
    mount.run("grow", "data")
    assert mount.image().stat().st_size == 16 * MIB
    wait_until(lambda: queue_setting(loop, "size") == 16 * MIB // 512, "the loop device to grow")
    write_at(loop, 12 * MIB, b"beyond")
    assert read_at(scratch.path / "data.img", 12 * MIB, 6) == b"beyond"

    inodes = []
    for content in (b"one", b"two"):
        mount.write("register_dev", f"extra {scratch.backing(content.decode(), MIB, content)}")
        assert read_at(mount.image("extra"), 0, 3) == content
        inodes.append(mount.image("extra").stat().st_ino)
        mount.run("unregister", "extra")
        assert not mount.image("extra").exists()
    assert inodes[0] != inodes[1]


def test_a_read_only_disk_with_large_sectors_gives_such_an_image_and_loop_device(scratch):
    require_root()
    disk = scratch.losetup(scratch.backing(content=b"fixed"), "--read-only", "--sector-size", "4096")
    scratch.expect_warning("read-only")
    mount = scratch.mount("--cache", scratch.cache(), "--backing", f"data={disk}")
    with pytest.raises(OSError, match="Read-only"):
        write_at(mount.image(), 0, b"x")
    loop = mount.loop()
    assert [queue_setting(loop, name) for name in ("ro", "queue/logical_block_size")] == [1, 4096]
    assert read_at(loop, 0, 5) == b"fixed"


def test_loop_shows_the_partitions_of_an_image(scratch):
    backing = scratch.backing()
    run("sfdisk", backing, input="start=2048,size=4096\n")
    write_at(backing, 2048 * 512, b"inside")
    mount = scratch.mount("--cache", scratch.cache(), "--backing", f"data={backing}")
    assert read_at(mount.loop() + "p1", 0, 6) == b"inside"
    mount.umount()


def test_a_long_start_shows_its_progress_on_a_terminal(scratch):
    scratch.start().umount()
    screen, terminal = pty.openpty()
    at_once = "from fusecache.fs import server; server.REPORT_EVERY_SECONDS = 0"
    with open(screen, "rb", buffering=0) as shown, open(terminal, "wb"):
        patch = f"{at_once}\nimport os; os.dup2({terminal}, 2)"
        scratch.mount(patch=patch, pass_fds=[terminal], env=os.environ | {"TERM": "xterm"})
        os.set_blocking(screen, False)
        assert b"Reading the index" in shown.read(65536)
