"""Real programs on real images: fio, filesystems, partition tables and QEMU's tools."""

import json
import os
import random
from pathlib import Path

import pytest

from fusecache.tunables import MODES
from tests.mounts import MIB, fusecache, read_at, run, write_at


@pytest.mark.parametrize("mode", MODES)
def test_fio_verifies_four_times_the_cache_on_a_loop_device(scratch, mode):
    mount = scratch.start("--mode", mode, cache_size=16 * MIB, size=64 * MIB)
    job = ["fio", "--name=verify", "--direct=1", "--ioengine=libaio", "--iodepth=16", "--rw=randwrite"]
    job += ["--bsrange=512-128k", "--verify=crc32c", "--verify_state_save=0", "--output-format=json"]
    result = json.loads(run(*job, f"--filename={mount.loop()}", "--fsync=64", "--verify_backlog=256").stdout)
    assert result["jobs"][0]["write"]["io_bytes"] >= 63 * MIB
    assert result["jobs"][0]["read"]["io_bytes"] >= 63 * MIB
    image = mount.image().read_bytes()
    mount.umount()
    assert (scratch.path / "data.img").read_bytes() == image


@pytest.mark.parametrize(
    ("kind", "checker"),
    [("xfs", ["xfs_repair", "-n", "-f"]), ("btrfs", ["btrfs", "check", "--check-data-csum"])],
)
@pytest.mark.long
def test_other_filesystems_keep_their_files(scratch, kind, checker):
    mount = scratch.start("--mode", "writeback", size=320 * MIB)
    loop = mount.loop()
    run(f"mkfs.{kind}", "-q", loop)
    folder = scratch.mount_filesystem(loop)
    files = {f"file{n}": random.Random(n).randbytes(n * 9001) for n in range(40)}
    for name, content in files.items():
        (folder / name).write_bytes(content)
    run("fstrim", folder)
    run("umount", folder)
    mount.umount()
    run(*checker, scratch.path / "data.img")
    folder = scratch.mount_filesystem(scratch.path / "data.img", "-o", "loop,ro")
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == files


def test_partitions_for_512_byte_sectors_work_over_a_cache_with_4096_byte_sectors(scratch):
    backing = scratch.backing()
    # The second partition starts in the middle of a 4 KiB block.
    run("sfdisk", "-q", backing, input="label: dos\nstart=2048, size=16385\nstart=18433, size=40960\n")
    cache = scratch.losetup(scratch.backing("ssd", 32 * MIB), "--sector-size", "4096")
    fusecache("format", cache)
    mount = scratch.mount("--cache", cache, "--backing", f"data={backing}", "--mode", "writeback")
    loop = mount.loop()
    assert run("blockdev", "--getss", loop).stdout == "512\n"
    assert run("blockdev", "--getsz", f"{loop}p1", f"{loop}p2").stdout == "16385\n40960\n"
    run("mkfs.ext4", "-q", f"{loop}p2")
    folder = scratch.mount_filesystem(f"{loop}p2")
    (folder / "note").write_text("in the second partition")
    run("umount", folder)
    mount.umount()
    inner = f"{backing}?offset={18433 * 512}"
    run("e2fsck", "-fn", inner)
    assert run("debugfs", "-R", "cat note", inner).stdout == "in the second partition"
    fusecache("check", cache)
    scratch.skip_check()  # done above, while the loop device is still there


def test_mkfs_discards_a_sparse_50_gib_image_without_writing_it(scratch):
    mount = scratch.start("--mode", "writeback", cache_size=128 * MIB, size=50 << 30)
    write_at(mount.image(), (20 << 30) + 500 * MIB, b"old data")
    loop = mount.loop()
    assert int(Path("/sys/block", os.path.basename(loop), "queue/discard_max_bytes").read_text()) > 0
    assert "Discarding device blocks" in run("mkfs.ext4", loop).stdout
    mount.umount()
    backing = scratch.path / "data.img"
    assert read_at(backing, (20 << 30) + 500 * MIB, 8) == bytes(8)
    journal_bytes = 256 * MIB  # which mkfs zeroes, and so allocates
    assert backing.stat().st_blocks * 512 < journal_bytes + 64 * MIB
    run("e2fsck", "-fn", backing)


@pytest.mark.parametrize("cache", ["none", "writeback"])
def test_qemu_tools_work_on_an_image_directly(scratch, cache):
    mount = scratch.start("--mode", "writeback", size=16 * MIB)
    source = scratch.backing("source", 16 * MIB, random.Random(1).randbytes(3 * MIB + 512))
    image = mount.image()
    run("qemu-img", "convert", "-n", "-t", cache, "-f", "raw", "-O", "raw", source, image)
    steps = [
        "write -P 0xab 1000 70000",
        "write -z 2M 64k",
        "flush",
        "read -P 0xab 1000 70000",
        "read -P 0 2M 64k",
    ]
    for target in (image, source):
        run("qemu-io", "-f", "raw", "-t", cache, *(word for step in steps for word in ("-c", step)), target)
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", source, image)
    mount.umount()
    assert (scratch.path / "data.img").read_bytes() == source.read_bytes()
