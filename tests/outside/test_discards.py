"""Holes and zeroed ranges, as fallocate(2), loop devices and QEMU expect them."""

import os
import shlex
import subprocess
from pathlib import Path

import pytest

from tests.mounts import MIB, read_at, run, wait_until, write_at
from tests.nbdkit import Nbdkit, need

SIZE = 64 * MIB


def allocated(path):
    return path.stat().st_blocks * 512


def limit(loop, name):
    return int(Path("/sys/block", os.path.basename(loop), "queue", name).read_text())


@pytest.mark.parametrize(
    "command",
    [
        "fallocate --zero-range --offset 1048676 --length 20M {image}",
        "blkdiscard --force --zeroout --offset 1M --length 20M {loop}",
        pytest.param("qemu-io -f raw -c 'write -z 1M 20M' {image}", marks=pytest.mark.long),
    ],
    ids=["fallocate", "loop", "qemu"],
)
@pytest.mark.long
def test_a_zeroed_range_keeps_its_space_and_a_hole_frees_it(scratch, command):
    need(command.split()[0])
    mount, backing = scratch.start("--mode", "writeback", content=b"x" * SIZE), scratch.path / "data.img"
    write_at(mount.image(), 2 * MIB, b"dirty")
    loop, start = mount.loop(), MIB + 100 * command.startswith("fallocate")
    run(*shlex.split(command.format(image=mount.image(), loop=loop)))
    expected = b"x" * start + bytes(20 * MIB) + b"x"
    assert read_at(mount.image(), 0, len(expected)) == expected
    assert allocated(backing) >= SIZE
    assert limit(loop, "write_zeroes_max_bytes") > 0

    run("fallocate", "--punch-hole", "--offset", 32 * MIB, "--length", 8 * MIB, mount.image())
    mount.umount()
    assert SIZE - 8 * MIB <= allocated(backing) < SIZE - 7 * MIB
    assert read_at(backing, 0, len(expected)) == expected


@pytest.mark.long
def test_a_loop_device_is_served_while_its_discard_meets_a_stopped_server(scratch):
    scratch.expect_warning("refusing discards")
    with Nbdkit("file", scratch.backing(content=b"o" * MIB)) as remote:
        devices = ["--cache", scratch.cache(), "--backing", f"data={remote.uri}"]
        mount = scratch.mount(*devices, "--mode", "writeback", "--set", "io_timeout=3600")
        loop, block = mount.loop(), ["bs=4k", "count=1", "status=none"]
        write_at(loop, 0, b"n" * 4096)
        with remote.paused():
            for _ in range(2):
                assert "Input/output error" in run("blkdiscard", "--force", loop, status=1).stderr
            run("dd", "if=/dev/zero", f"of={loop}", "seek=1", "oflag=direct", "conv=fsync", *block)
            assert run("dd", f"if={loop}", "iflag=direct", *block).stdout == "n" * 4096
        assert read_at(mount.image(), 0, 3 * 4096) == b"n" * 4096 + bytes(4096) + b"o" * 4096

        assert limit(loop, "discard_max_bytes") > 0
        wait_until(lambda: not subprocess.call(["blkdiscard", "--force", loop]), "a discard to work again")
        assert read_at(mount.image(), 0, MIB) == bytes(MIB)
        mount.umount()
