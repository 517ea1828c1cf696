"""`warm PATH` and `unpin PATH`, on real filesystems."""

import os

import pytest

from fusecache.devices.trimming import KEEP_SIZE, PUNCH_HOLE
from fusecache.syscalls import fallocate
from tests.mounts import MIB, fusecache, require_root, run
from tests.nbdkit import need
from tests.scenarios.user import BLOCK, is_cached, noise, read, refusal

FILES = {"hot/big": 3 * MIB, "hot/deep/er/small": 5 * BLOCK, "hot/o d\nd": 64 * BLOCK, "cold/other": 2 * MIB}
LONG = pytest.mark.long


def cold_filesystem(scratch, kind, partitioned):
    """Its files were written before the cache saw the disk."""
    require_root()
    need(f"mkfs.{kind}", "sfdisk")
    disk = scratch.backing(size=320 * MIB)
    if partitioned:
        run("sfdisk", "--quiet", disk, input="start=4099\n")  # not at the edge of a block
    bare = scratch.losetup(disk, "--offset", 4099 * 512 * partitioned)
    run(f"mkfs.{kind}", "-q", *(["-b", BLOCK] if kind == "ext4" else []), bare)
    top = scratch.mount_filesystem(bare)
    for name, size in FILES.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_bytes(noise(name, size))
    (top / "hot/link").symlink_to("../cold/other")
    os.mkfifo(top / "hot/pipe")
    run("umount", top)
    run("losetup", "--detach", bare)
    mount = scratch.mount("--cache", scratch.cache(), "--backing", f"data={disk}", "--set", "readahead=0")
    return mount, scratch.mount_filesystem(mount.loop() + "p1" * partitioned, "-o", "noatime")


def missed_bytes(mount, top, name):
    """Of its data: the first read has fetched the metadata."""
    read(top / name, 0, BLOCK)
    before = mount.device()
    assert read(top / name, 0, FILES[name]) == noise(name, FILES[name])
    return sum(mount.device()[key] - before[key] for key in ("miss_bytes", "bypass_bytes"))


@pytest.mark.parametrize(
    ("kind", "partitioned"),
    [("ext4", True), *(pytest.param(kind, False, marks=LONG) for kind in ("ext4", "xfs", "btrfs"))],
)
def test_a_folder_becomes_hits_and_the_rest_stays_cold(scratch, kind, partitioned):
    mount, top = cold_filesystem(scratch, kind, partitioned)
    fusecache("warm", top / "hot")
    assert [missed_bytes(mount, top, name) for name in FILES][:3] == [0, 0, 0]
    assert mount.device()["miss_bytes"] + mount.device()["bypass_bytes"] >= FILES["cold/other"] - 2 * BLOCK
    fusecache("warm", "--pin", "big", "../cold", cwd=top / "hot")
    assert 5 * MIB <= mount.status()["pool"]["pinned_bytes"] <= 5 * MIB + 8 * BLOCK
    fusecache("unpin", top / "cold")
    assert 3 * MIB <= mount.device()["pinned_bytes"] <= 3 * MIB + 4 * BLOCK


@LONG
def test_a_file_in_thousands_of_pieces_stays_pinned_across_a_restart(scratch):
    need("mkfs.ext4")
    mount = scratch.start("--mode", "writearound", cache_size=64 * MIB, size=128 * MIB)
    run("mkfs.ext4", "-q", "-b", BLOCK, loop := mount.loop())
    top = scratch.mount_filesystem(loop)
    for name, pieces in (("sieve", 3000), ("finer", 5000)):
        with open(top / name, "wb") as file:
            os.posix_fallocate(file.fileno(), 0, 2 * pieces * BLOCK)
            os.write(file.fileno(), b"x" * 2 * pieces * BLOCK)
            os.fsync(file.fileno())
            for piece in range(pieces):
                fallocate(file.fileno(), KEEP_SIZE | PUNCH_HOLE, 2 * piece * BLOCK, BLOCK)
    assert "4096 pinned" in refusal("warm", "--pin", top / "finer")
    fusecache("warm", top / "finer")
    fusecache("warm", "--pin", top / "sieve")
    assert mount.status()["pool"]["pinned_bytes"] == 3000 * BLOCK
    assert "no file or folder" in refusal("warm", top / "missing")
    assert "--range" in fusecache("warm", top, "--range", "0:1M", status=2).stderr
    run("umount", top)
    mount.umount("--keep-dirty")
    mount = scratch.mount()
    pins = mount.device()["pins"]
    assert (len(pins), mount.status()["pool"]["pinned_bytes"]) == (3000, 3000 * BLOCK)
    assert is_cached(mount, b"x" * BLOCK, pins[-1]["start"])


def test_a_path_that_is_on_no_image_is_refused(tmp_path):
    assert "nor in a filesystem directly on an image" in refusal("warm", tmp_path)
