"""What other users can reach, and mounts by an ordinary user."""

import os
import tempfile
from pathlib import Path

import pytest

from fusecache.fs.mounttable import our_mount_at
from tests.mounts import FUSECACHE, Mount, fusecache, read_at, require_root, run, write_at

OWNER, STRANGER = 65534, 65533


def as_user(uid, *command, status=0):
    """The interpreter and the checkout may be root's alone, so the user may search any directory.

    That capability also passes read permission on files, but neither write permission nor FUSE's own checks.
    """
    capability = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    return run(
        "setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups", *capability, *command, status=status
    )


def stranger_can(script, directory):
    """Starts inside the directory, and with no capability at all."""
    command = ["setpriv", f"--reuid={STRANGER}", f"--regid={STRANGER}", "--clear-groups", "sh", "-c", script]
    return run(*command, cwd=directory, status=None).returncode == 0


@pytest.fixture
def tmp_path():
    """pytest's own folders are closed to other users, and so to their fusermount3."""
    with tempfile.TemporaryDirectory() as path:
        os.chmod(path, 0o755)
        yield Path(path)


@pytest.fixture
def users_files(scratch):
    require_root()
    if not os.stat("/dev/fuse").st_mode & 0o002:
        pytest.skip("ordinary users cannot open /dev/fuse on this host")
    cache, backing = scratch.cache("with,comma\\"), scratch.backing()
    for path in (cache, backing, scratch.mountpoint(), scratch.state):
        os.chown(path, OWNER, OWNER)
    return ["mount", scratch.mountpoint(), "--cache", cache, "--backing", f"data={backing}"]


def test_without_allow_other_nothing_is_reachable(scratch):
    require_root()
    mount = scratch.start()
    scripts = ["ls .", "cat control/metrics", "head -c1 data", "echo 1 > control/data/writeback_percent"]
    assert not any(stranger_can(script, mount.path) for script in scripts)


def test_with_allow_other_strangers_read_statistics_and_nothing_else(scratch):
    require_root()
    mount = scratch.start("--allow-other")
    secret = scratch.backing("secret")
    assert stranger_can("ls -lR . && cat control/metrics control/data/dirty_data", mount.path)
    forbidden = [
        "head -c1 data",
        "echo x >> data",
        "chmod 666 data",
        "echo 1 > control/data/writeback_percent",
        f"echo {secret} > control/register_dev",
        f"echo {secret} > control/register_cache",
    ]
    assert [script for script in forbidden if stranger_can(script, mount.path)] == []
    assert sorted(os.listdir(mount.path)) == ["control", "data"]


def test_an_image_can_be_given_to_a_user_or_a_group_and_stays_theirs(scratch):
    require_root()
    mount = scratch.start("--allow-other", "--mode", "writeback")
    image, read, write = mount.image(), "head -c1 data", "printf x | dd of=data conv=notrunc"

    def rights():
        return stranger_can(read, mount.path), stranger_can(write, mount.path)

    with open(image, "rb") as file:
        os.fstat(file.fileno())
        os.chown(image, STRANGER, -1)
        assert os.pread(file.fileno(), 1, 0) and os.fstat(file.fileno()).st_uid == STRANGER
    assert rights() == (True, True)
    assert not stranger_can(f"chown {OWNER} data", mount.path)
    os.chown(image, OWNER, STRANGER)
    assert rights() == (False, False)
    image.chmod(0o640)
    mount.kill_server()
    assert rights() == (True, False)
    image.chmod(0o060)
    mount.crash()
    mount = scratch.mount("--cache", scratch.path / "cache.bin", "--allow-other")
    assert (image.stat().st_uid, image.stat().st_gid, image.stat().st_mode & 0o777) == (
        OWNER,
        STRANGER,
        0o060,
    )
    assert rights() == (True, True)
    write_at(mount.loop(), 0, b"writable, whatever the mode")


def test_an_ordinary_user_mounts_and_root_is_told_what_a_loop_device_needs(scratch, users_files):
    path, backing = scratch.mountpoint(), scratch.path / "data.img"
    as_user(OWNER, *FUSECACHE, *users_files, "--mode", "writeback")
    assert our_mount_at(str(path)).source == str(users_files[3])
    as_user(OWNER, "sh", "-c", 'printf mine | dd of="$0" conv=notrunc', path / "data")
    assert "--allow-other" in fusecache("loop", path, "data", status=1).stderr
    assert "sudo" in as_user(OWNER, *FUSECACHE, "loop", path, "data", status=1).stderr
    as_user(OWNER, *FUSECACHE, "umount", path)
    assert not our_mount_at(str(path)) and read_at(backing, 0, 4) == b"mine"
    fusecache("check", users_files[3])


def test_root_attaches_loop_devices_to_a_users_mount_with_allow_other(scratch, users_files):
    if "user_allow_other" not in Path("/etc/fuse.conf").read_text().splitlines():
        refusal = as_user(OWNER, *FUSECACHE, *users_files, "--allow-other", status=1)
        assert "user_allow_other" in refusal.stderr
        scratch.expect_warning("user_allow_other")
        return
    as_user(OWNER, *FUSECACHE, *users_files, "--allow-other")
    mount = scratch.adopt(Mount(scratch, scratch.mountpoint()))
    write_at(mount.loop(), 0, b"direct")
    buffered = scratch.losetup(mount.image(), "--direct-io=off")
    write_at(buffered, 4096, b"buffered")
    assert (read_at(buffered, 0, 6), read_at(mount.image(), 4096, 8)) == (b"direct", b"buffered")
