"""Copying an image reads its data, and not its holes."""

import errno
import os
import random

import pytest

from tests.mounts import MIB, run, write_at
from tests.nbdkit import need

SIZE = 256 * MIB
DIRTY = ("--mode", "writeback", "--set", "writeback_running=0")


def extents(path):
    found, fd = [], os.open(path, os.O_RDONLY)
    try:
        while True:
            start = os.lseek(fd, found[-1][1] if found else 0, os.SEEK_DATA)
            found.append((start, os.lseek(fd, start, os.SEEK_HOLE)))
    except OSError as error:
        assert error.errno == errno.ENXIO
    os.close(fd)
    return found


def bytes_read(mount):
    device = mount.device()
    return device["hit_bytes"] + device["miss_bytes"] + device["bypass_bytes"]


def test_a_copy_reads_only_the_data_of_the_backing_file_and_the_cache(scratch):
    need("qemu-img")
    rng = random.Random(4)
    home, dirty = rng.randbytes(2 * MIB), rng.randbytes(MIB)
    mount = scratch.start(*DIRTY, size=SIZE, content=home)
    image, reference = mount.image(), scratch.backing("reference", SIZE, home)
    assert extents(image) == [(0, 2 * MIB)]
    for file in (image, reference):
        write_at(file, 2 * MIB, dirty)
        write_at(file, 100 * MIB + 512, dirty[:512])
        write_at(file, SIZE - MIB, dirty)
        run("fallocate", "--punch-hole", "--length", MIB, file)
    expected = [(MIB, 3 * MIB), (100 * MIB, 100 * MIB + 4096), (SIZE - MIB, SIZE)]
    assert extents(image) == expected

    copy = scratch.path / "copy"
    for command in (["cp"], ["qemu-img", "convert", "-f", "raw"]):
        before = bytes_read(mount)
        run(*command, image, copy)
        assert bytes_read(mount) - before < 6 * MIB
        run("qemu-img", "compare", "-f", "raw", "-F", "raw", copy, reference)
    run("cp", mount.control / "data/state", copy)
    assert copy.read_bytes().rstrip(b"\0") == b"dirty\n"
    mount.write("pool/drain", 1)
    assert extents(image) == expected


@pytest.mark.long
def test_what_is_not_known_to_be_a_hole_is_data(scratch):
    scratch.expect_warning("shrunk")
    disk = scratch.losetup(scratch.backing("disk"))
    mount = scratch.start("--backing", f"disk={disk}")
    assert extents(mount.image("disk")) == [(0, 64 * MIB)]
    assert extents(mount.image()) == [] and mount.image().stat().st_blocks > 0
    os.truncate(scratch.path / "data.img", MIB)
    assert extents(mount.image()) == [(0, 64 * MIB)]
    os.truncate(scratch.path / "data.img", 64 * MIB)
