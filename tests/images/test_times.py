"""An image's modification time moves when its content does, and at no other time."""

import os
import time

import pytest
import trio

from fusecache.engine.backing.modified import QUIET_SECONDS
from fusecache.engine.image.attachment import detach
from tests.mounts import MIB, read_at, run, write_at
from tests.rig import Rig, noise

DIRTY = ("--mode", "writeback", "--set", "writeback_running=0")
BLOCK = noise(4096)


def modified(mount, name="data"):
    return mount.image(name).stat().st_mtime_ns


@pytest.mark.parametrize("flags", [[], pytest.param(["--no-fast-path"], marks=pytest.mark.long)], ids=str)
def test_only_a_write_or_bare_use_moves_the_time(scratch, flags):
    mount, backing = scratch.start(*DIRTY, *flags), scratch.path / "data.img"
    assert modified(mount) == backing.stat().st_mtime_ns
    before = time.time_ns()
    write_at(mount.image(), 0, BLOCK)
    after, written = time.time_ns(), modified(mount)
    assert before < written < after
    read_at(mount.image(), 0, MIB)
    mount.umount()
    mount = scratch.mount("--cache", scratch.path / "cache.bin", *flags)
    assert modified(mount) == written
    mount.umount()
    scratch.expect_warning("modified after the last stop")
    write_at(backing, 5 * MIB + 8192, BLOCK)
    assert modified(scratch.mount()) > written


@pytest.mark.long
def test_an_open_file_sees_each_change_and_keeps_its_pages_across_its_own_writes(scratch):
    mount = scratch.start(*DIRTY)
    fd = os.open(mount.image(), os.O_RDWR)
    job = ("--name=one", "--rw=write", "--size=4k", "--ioengine=libaio", "--direct=1")
    changes = (
        lambda: run("fio", f"--filename={mount.image()}", *job),
        lambda: run("fallocate", "--punch-hole", "--length", MIB, mount.image()),
        lambda: (os.pwrite(fd, BLOCK, 0), os.pread(fd, 1, 0), os.fsync(fd)),
    )
    for change in changes:
        before = os.fstat(fd).st_mtime_ns
        change()
        assert os.fstat(fd).st_mtime_ns > before

    os.pread(fd, 4096, 8 * MIB)
    reads = mount.read("data/cache_hits"), mount.read("data/cache_misses")
    for _ in range(20):
        os.pwrite(fd, BLOCK, 0)
        os.pread(fd, 4096, 8 * MIB)
    assert (mount.read("data/cache_hits"), mount.read("data/cache_misses")) == reads
    os.close(fd)


@pytest.mark.long
def test_a_crash_keeps_the_time_of_an_image_at_rest_and_never_sets_one_back(scratch):
    mount = scratch.start("--backing", f"idle={scratch.backing('idle')}", *DIRTY)
    write_at(mount.image("idle"), 0, BLOCK)
    with open(mount.image(), "r+b", buffering=0) as file:
        file.write(BLOCK)
        os.fsync(file.fileno())
        idle, busy = modified(mount, "idle"), modified(mount)
        mount.kill_server()
        assert modified(mount, "idle") == idle and modified(mount) >= busy
        file.write(BLOCK)
        os.fsync(file.fileno())
        busy = modified(mount)
        mount.crash()
    mount = scratch.mount()
    assert modified(mount, "idle") == idle and modified(mount) >= busy


@pytest.mark.parametrize("mode", ["writeback", "writethrough", "none"])
async def test_a_power_cut_moves_the_time_only_of_an_image_that_was_being_written(mode, autojump_clock):
    rig = Rig()
    async with rig.until_crash(mode) as image:
        await image.write(0, BLOCK)
        await image.flush()
        flushed = image.modified.ns
    async with rig.until_crash() as image:
        assert image.modified.ns > flushed
        await image.write(0, BLOCK)
        await trio.sleep(QUIET_SECONDS + 3)
        rested = image.modified.ns
    async with rig.image() as image:
        assert image.modified.ns == rested


async def test_an_fsync_writes_nothing_for_the_time(autojump_clock):
    async with Rig().image("writeback", writeback_running=0) as image:
        await image.write(0, BLOCK)
        version = image.caches.catalogue.version
        for block in range(2 * QUIET_SECONDS):
            await image.write(block * 4096, BLOCK)
            assert image.caches.catalogue.committed == version
            await image.flush()
            await trio.sleep(1)
        assert image.caches.catalogue.version == version


async def test_a_detached_image_keeps_its_time_unless_its_file_was_written(autojump_clock):
    rig = Rig()
    async with rig.image("writeback") as image:
        await image.write(0, BLOCK)
        await detach(image)
        written = image.modified.ns
    async with rig.image() as image:
        assert image.modified.ns == written
    await rig.disk.write(MIB, BLOCK)
    async with rig.image() as image:
        assert image.modified.ns > written


@pytest.mark.long
@pytest.mark.parametrize("ending", ["stop", "crash"])
def test_one_mount_on_an_image_of_another_starts_again_with_dirty_data_in_both(scratch, ending):
    lower = scratch.start(*DIRTY)
    cache = scratch.cache("upper")
    upper = scratch.mount("--cache", cache, "--backing", f"data={lower.image()}", *DIRTY, at="upper")
    data = noise(2 * MIB)
    write_at(upper.image(), 0, data[:MIB])
    upper.run("drain")
    write_at(upper.image(), MIB, data[MIB:])
    for mount in (upper, lower):
        assert mount.device()["dirty_bytes"] == MIB
        mount.umount("--keep-dirty") if ending == "stop" else mount.crash()
    lower, upper = scratch.mount(), scratch.mount("--cache", cache, at="upper")
    assert read_at(upper.image(), 0, len(data)) == data
    upper.umount()
    lower.umount()
    assert read_at(scratch.path / "data.img", 0, len(data)) == data
