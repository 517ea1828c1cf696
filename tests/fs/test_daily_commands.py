"""The commands of daily use, given what people type and in the states that a mount gets into."""

import contextlib
import os
import signal
import subprocess

import pytest

from fusecache_cli import live
from fusecache_cli import main as cli
from tests.mounts import (
    FUSECACHE,
    MIB,
    fusecache,
    is_running,
    read_at,
    require_root,
    run,
    wait_until,
    write_at,
)
from tests.nbdkit import Nbdkit
from tests.product.private import PREAMBLE


def here(*words):
    """The exit status of a command that runs in this process."""
    return cli.run([str(word) for word in words])


def test_an_images_path_stands_for_the_mount_and_the_name(scratch, monkeypatch, capsys):
    mount = scratch.start("--mode", "writeback", "--set", "writeback_running=0")
    (scratch.path / "link").symlink_to(mount.image())
    monkeypatch.chdir(scratch.path)
    write_at(mount.image(), 0, b"text" * 1024)
    assert here("drain", "mnt/data") == 0
    assert read_at("data.img", 0, 4) == b"text"
    assert here("warm", "link", "--range", "0:1M", "--pin") == 0
    assert mount.device()["pinned_bytes"] == MIB
    assert here("unpin", "--range", "0:1M", mount.image()) == 0
    assert mount.device()["pinned_bytes"] == 0
    assert here("detach", "./mnt//data/") == 0
    assert mount.device()["state"] == "no cache"
    assert here("attach", "mnt/data") == 0
    assert mount.device()["state"] == "clean"
    os.truncate("data.img", 65 * MIB)
    assert here("grow", "mnt/data") == 0
    assert mount.device()["size_bytes"] == 65 * MIB
    assert here("drain", "mnt/date") == 1
    assert "no backing device named 'date'; it has data" in capsys.readouterr().err
    assert here("detach", "mnt") == 2
    assert "Give MNT NAME, or an image's path" in capsys.readouterr().err
    assert here("unregister", "mnt/data") == 0
    assert mount.status()["devices"] == []


def test_an_idle_mount_reports_a_dead_nbd_server_until_it_is_back(scratch):
    scratch.expect_warning("connection lost", "cannot reconnect", "failed")
    with Nbdkit("file", scratch.backing()) as server:
        mount = scratch.mount("--cache", scratch.cache(), "--backing", f"data={server.uri}")
        assert mount.status()["problems"] == []
        server.kill()
        problems = wait_until(lambda: mount.status()["problems"])
        assert "the connection is lost" in problems[0] and "check the server" in problems[0]
        assert not mount.device()["available"] and mount.read("data/running") == "0"
        assert 'fusecache_device_up{device="data"} 0' in mount.read("metrics")
        server.start()
        wait_until(lambda: not mount.status()["problems"])
        assert mount.device()["available"]
        assert here("umount", mount.path) == 0


def test_a_cache_that_was_replaced_names_its_successor_instead_of_mounting_empty(scratch):
    scratch.expect_warning("was removed from its pool", "To begin a new pool")
    mount, old, new = scratch.start(), scratch.path / "cache.bin", scratch.cache("new")
    assert here("register", mount.path, "--cache", new) == 0
    assert here("unregister", mount.path, "cache0") == 0
    scratch.adopt(mount)
    assert here("umount", mount.path) == 0
    refusal = fusecache("mount", mount.path, "--cache", old, status=1).stderr
    assert f"{old} was removed from its pool" in refusal and f"name {new} instead" in refusal
    assert not os.path.ismount(mount.path)
    assert scratch.mount("--cache", old, "--backing", scratch.backing("other")).device("other.img")


@contextlib.contextmanager
def namespace_with_a_copy(mount, script=":"):
    """A process in a mount namespace of its own, where the mount is at `elsewhere`."""
    require_root()
    elsewhere = mount.scratch.mountpoint("elsewhere")
    # Like `run_privately`, it lets go of the other tests' mounts.
    others = PREAMBLE.replace("    tac |", """    grep -vxF "$2" | tac |""")
    script = f'mount --bind "$1" "$2"\n{others}\n{script}\necho ready\nexec sleep 100'
    command = ["unshare", "--mount", "bash", "-c", script, "bash", mount.path, elsewhere]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"ready\n"
            yield process
        finally:
            process.kill()


def test_umount_ends_a_server_that_a_copy_in_another_namespace_would_keep_alive(scratch, capsys, monkeypatch):
    monkeypatch.setattr("fusecache.fs.ending.NOTICE_SECONDS", 0.1)
    mount = scratch.start("--mode", "writeback", "--set", "writeback_running=0")
    write_at(mount.image(), 0, b"text" * 1024)
    pids = mount.server_pid, mount.supervisor_pid
    with namespace_with_a_copy(mount):
        with namespace_with_a_copy(mount, 'exec 3<"$2/data"') as user:
            assert here("umount", mount.path) == 1
            assert f"(pid {user.pid})" in capsys.readouterr().err
            assert mount.device()["dirty_bytes"] == 4096
        assert here("umount", mount.path) == 0
        assert not any(map(is_running, pids))
        assert read_at(scratch.path / "data.img", 0, 4) == b"text"
        assert here("check", scratch.path / "cache.bin") == 0


@pytest.mark.long
def test_umount_names_a_bind_mount_that_keeps_the_server_alive(scratch, capsys):
    require_root()
    mount, other = scratch.start(), scratch.mountpoint("other")
    pid = mount.server_pid
    run("mount", "--bind", mount.path, other)
    assert here("umount", mount.path) == 1
    assert f"`fusecache umount {other}` ends it" in capsys.readouterr().err
    assert here("umount", other) == 0
    assert not is_running(pid)


def test_unregister_releases_our_loop_device_once_it_is_idle(scratch, capsys):
    require_root()
    mount = scratch.start("--mode", "writeback", size=8 * MIB)
    assert here("loop", mount.image()) == 0
    loop = scratch.adopt_loop(capsys.readouterr().out.splitlines()[-1])
    run("mkfs.ext4", "-q", loop)
    folder = scratch.mount_filesystem(loop)
    (folder / "note").write_text("moved")
    assert here("unregister", mount.path, "data") == 1
    assert f"mounted at {folder}" in capsys.readouterr().err
    run("umount", folder)
    assert here("unregister", mount.path, "data") == 0
    assert run("debugfs", "-R", "cat note", scratch.path / "data.img").stdout == "moved"


def test_commands_give_up_on_a_stopped_server_and_say_so(scratch, monkeypatch, capsys):
    mount = scratch.start()
    pid = mount.server_pid
    monkeypatch.setattr(live, "FIRST_ANSWER_SECONDS", 0.05)
    os.kill(pid, signal.SIGSTOP)
    try:
        for words in (["status"], ["top"], ["umount"], ["drain"], ["advise"], ["loop", "data"]):
            assert here(words[0], mount.path, *words[1:]) == 1
            assert f"the server of {mount.path} does not answer" in capsys.readouterr().err
    finally:
        os.kill(pid, signal.SIGCONT)
    assert here("status", mount.path) == 0


@pytest.mark.long
def test_a_drain_that_is_stuck_says_why(scratch):
    scratch.expect_warning("connection lost", "cannot reconnect", "failed")
    with Nbdkit("file", scratch.backing()) as server:
        arguments = ("--backing", f"data={server.uri}", "--mode", "writeback", "--set", "writeback_running=0")
        mount = scratch.mount("--cache", scratch.cache(), *arguments)
        write_at(mount.image(), 0, b"text" * 1024)
        server.kill()
        with subprocess.Popen([*FUSECACHE, "drain", mount.path], stderr=subprocess.PIPE, text=True) as drain:
            news = drain.stderr.readline()
            server.start()
        assert "the drain has made no progress" in news and "the connection is lost" in news
        assert drain.returncode == 0


@pytest.mark.long
def test_an_idle_mount_reports_a_deleted_backing_file(scratch):
    mount = scratch.start()
    (scratch.path / "data.img").unlink()
    assert "the file has been deleted" in wait_until(lambda: mount.status()["problems"])[0]


@pytest.mark.long
def test_an_idle_mount_reports_an_nbd_server_that_hangs_until_it_goes_on(scratch):
    with Nbdkit("file", scratch.backing()) as server:
        mount = scratch.mount("--cache", scratch.cache(), "--backing", f"data={server.uri}")
        with server.paused():
            assert wait_until(lambda: mount.status()["problems"])
        wait_until(lambda: not mount.status()["problems"])
        mount.umount()
