"""What `fusecache loop` makes of an image."""

import os
from pathlib import Path

import pytest

from tests.mounts import MIB, run
from tests.nbdkit import need


def sysfs(node, file):
    return int(Path("/sys/class/block", os.path.basename(node), file).read_text())


def partitioned(scratch, name, sector_bytes):
    file = scratch.backing(name)
    node = scratch.losetup(file, "--sector-size", sector_bytes)
    run("sfdisk", "--no-reread", "--no-tell-kernel", node, input="label: gpt\nstart=1MiB, size=8MiB\n")
    run("losetup", "--detach", node)
    return file


@pytest.mark.long
def test_the_sector_size_is_that_of_the_gpt_or_the_one_asked_for(scratch):
    need("sfdisk")
    large, small = partitioned(scratch, "large", 4096), partitioned(scratch, "small", 512)
    on_large_sectors = scratch.losetup(small, "--sector-size", 4096)
    mount = scratch.start("--backing", f"large={large}", "--backing", f"small={on_large_sectors}")
    for name, sector_bytes in (("large", 4096), ("small", 512)):
        node = mount.loop(name)
        assert sysfs(node, "queue/logical_block_size") == sector_bytes
        assert (sysfs(f"{node}p1", "start") * 512, sysfs(f"{node}p1", "size") * 512) == (MIB, 8 * MIB)

    assert "512, 1024" in mount.run("loop", "data", "--sector-size", "520", status=2).stderr
    node = scratch.adopt_loop(mount.run("loop", "data", "--sector-size", "4k").stdout.strip())
    assert sysfs(node, "queue/logical_block_size") == 4096
    assert f"--detach {node}" in mount.run("loop", "data", "--sector-size", "512", status=1).stderr


@pytest.mark.parametrize("way", ["command", pytest.param("control file", marks=pytest.mark.long)])
def test_a_loop_device_has_its_new_size_when_grow_returns(scratch, way):
    mount = scratch.start()
    node = mount.loop()
    for size in (80 * MIB, 96 * MIB):
        os.truncate(scratch.path / "data.img", size)
        mount.run("grow", "data") if way == "command" else mount.write("data/grow", 1)
        assert sysfs(node, "size") * 512 == size


@pytest.mark.long
def test_each_dev_file_holds_the_number_of_a_real_device(scratch):
    disk = scratch.losetup(scratch.backing("disk", 128 * MIB))
    run("mkfs.ext4", "-q", disk)
    scratch.mount_filesystem(disk)
    bare = scratch.losetup(scratch.backing("bare"))
    backings = ("--backing", f"data={scratch.backing('fs/data')}", "--backing", f"bare={bare}")
    mount = scratch.mount("--cache", scratch.cache("fs/cache"), *backings)
    scratch.skip_check()  # its filesystem is gone by then
    assert not (mount.control / "pool/bdev0/dev/dev").exists()
    expected = {"bdev0/dev": mount.loop(), "bdev0/..": disk, "bdev1/..": bare, "cache0/..": disk}
    for folder, node in expected.items():
        number = os.stat(node).st_rdev
        assert mount.read(f"pool/{folder}/dev") == f"{os.major(number)}:{os.minor(number)}"
