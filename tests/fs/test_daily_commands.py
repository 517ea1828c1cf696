"""The commands of daily use, given what people type and in the states that a mount gets into."""

import os

from fusecache_cli import main as cli
from tests.mounts import MIB, read_at, write_at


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
