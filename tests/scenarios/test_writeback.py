"""Dirty data gets home: on request, by itself, and around holes."""

import itertools
import random

import pytest

from tests.load import VerifyingLoad
from tests.mounts import MIB, run, wait_until, write_at
from tests.nbdkit import Nbdkit
from tests.scenarios.user import BLOCK, KEEP_DIRTY, holds, is_cached, noise, read, repeating, warm

OLD, NEW = noise(1, 8 * MIB), noise(2, 4 * MIB)
CONTENT = NEW + OLD[len(NEW) :]


def test_a_hole_across_dirty_and_clean_blocks_stays_and_frees_its_space(scratch):
    mount, file = scratch.start(*KEEP_DIRTY, content=OLD), scratch.path / "data.img"
    warm(mount, len(OLD))
    write_at(mount.image(), 0, NEW)
    allocated = file.stat().st_blocks * 512
    start, length = 2 * MIB + 777, 4 * MIB + 12345
    expected = CONTENT[:start] + bytes(length) + CONTENT[start + length :]
    run("fallocate", "--punch-hole", "--offset", start, "--length", length, mount.image())
    write_at(mount.image(), 0, b"")
    assert holds(mount.image(), expected)

    mount.crash()
    mount = scratch.mount()
    assert holds(mount.image(), expected)
    mount.run("drain")
    assert holds(mount.image(), expected) and holds(file, expected)
    assert allocated - file.stat().st_blocks * 512 >= length - 16 * BLOCK


def test_a_drain_ends_under_a_steady_reader_and_under_a_steady_writer(scratch):
    file, rng = scratch.backing(), random.Random(0)
    with Nbdkit("--filter=delay", "file", file, "rdelay=2ms", "wdelay=2ms") as server:
        mount = scratch.mount("--cache", scratch.cache(), "--backing", f"data={server.uri}", *KEEP_DIRTY)
        write_at(mount.image(), 32 * MIB, NEW)
        with repeating(lambda: read(mount.image(), rng.randrange(16384) * BLOCK, BLOCK)):
            mount.run("drain", "data")
        assert holds(file, NEW, 32 * MIB) and mount.read("data/state") == "clean"

        write_at(mount.image(), 40 * MIB, NEW)
        with VerifyingLoad(mount.image(), 4 * MIB) as load:
            load.wait_for_progress()
            mount.run("drain")
            assert holds(file, NEW, 40 * MIB)
        mount.umount()
    load.verify(file)


@pytest.mark.long
def test_a_drain_ends_while_one_block_is_rewritten_without_pause(scratch):
    file, versions = scratch.backing(), itertools.count(1)
    with Nbdkit("--filter=delay", "file", file, "wdelay=50ms") as server:
        mount = scratch.mount("--cache", scratch.cache(), "--backing", f"data={server.uri}", *KEEP_DIRTY)
        with repeating(lambda: write_at(mount.image(), 0, next(versions).to_bytes(BLOCK))):
            mount.run("drain")
            assert not holds(file, bytes(BLOCK))
        mount.umount()


def test_a_drain_writes_all_but_a_range_that_fails_and_names_it(scratch):
    scratch.expect_warning("data|nbd")
    file, bad = scratch.backing(content=OLD), slice(MIB + 2 * BLOCK, MIB + 4 * BLOCK)
    with Nbdkit("--filter=protect", "file", file, f"protect={bad.start}-{bad.stop - 1}") as server:
        mount = scratch.mount("--cache", scratch.cache(), "--backing", f"data={server.uri}", *KEEP_DIRTY)
        write_at(mount.image(), 0, NEW)
        assert "1032k:8k" in mount.run("drain", status=1).stderr
        assert holds(file, CONTENT[: bad.start] + OLD[bad] + CONTENT[bad.stop :])
        assert is_cached(mount, NEW) and mount.device()["dirty_bytes"] == 2 * BLOCK

        server.kill()
        server.arguments = ["file", str(file)]
        server.start()
        mount.umount()
    assert holds(file, CONTENT)


@pytest.mark.parametrize("delay", [1, pytest.param(None, marks=pytest.mark.long)])
def test_dirty_data_falls_to_zero_while_the_image_stays_open(scratch, delay):
    settings = ["--set", f"writeback_delay={delay}"] if delay else []
    mount = scratch.start("--mode", "writeback", *settings, content=OLD)
    with open(mount.loop(), "r+b") as loop:
        write_at(loop.name, 0, NEW[: 2 * MIB])
        wait_until(lambda: mount.read("data/state") == "clean", "writeback", seconds=90)
        assert mount.device()["dirty_bytes"] == 0 and holds(scratch.path / "data.img", NEW[: 2 * MIB])
