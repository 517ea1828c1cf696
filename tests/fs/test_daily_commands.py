"""The commands of daily use, given what people type and in the states that a mount gets into."""

import os

from fusecache_cli import main as cli
from tests.mounts import MIB, fusecache, read_at, wait_until, write_at
from tests.nbdkit import Nbdkit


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
