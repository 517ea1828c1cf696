"""A cache device that is slow, fails, recovers or is trimmed. nbdkit's filters make the faults."""

import contextlib
import os
import random
import subprocess

import pytest

from fusecache.devices.trimming import KEEP_SIZE, PUNCH_HOLE
from fusecache.syscalls import fallocate
from tests.mounts import MIB, fusecache, run, wait_until, write_at
from tests.nbdkit import Nbdkit, need
from tests.scenarios.user import BLOCK, holds, is_cached, noise, read

pytestmark = pytest.mark.long

OLD, NEW = noise(1, MIB), noise(2, MIB)


@contextlib.contextmanager
def mounted_on_nbdkit(scratch, filter_, *parameters):
    """In writethrough mode, with a cache device that is a file served through this filter."""
    need("nbdfuse")
    scratch.expect_warning("")
    device = scratch.mountpoint("ssd") / "cache"
    with Nbdkit(f"--filter={filter_}", "file", scratch.cache(), *parameters) as server:
        client = subprocess.Popen(["nbdfuse", device, server.uri], stderr=subprocess.DEVNULL)
        try:
            wait_until(device.exists, "nbdfuse")
            disk = scratch.backing(content=OLD)
            settings = ("--set", "sequential_cutoff=0", "--set", "readahead=0")
            mount = scratch.mount("--cache", device, "--backing", f"data={disk}", *settings)
            yield mount
            mount.umount()
        finally:
            scratch.skip_check()
            client.kill()
            client.wait()
    run("umount", "--lazy", device.parent, status=None)


def caches_again(mount, offset):
    return is_cached(mount, data := read(mount.image(), offset, BLOCK), offset) and data


def test_a_slow_one_is_bypassed_until_it_is_fast_again(scratch):
    rate, blocks = scratch.path / "rate", iter(random.Random(0).sample(range(256, 16384), 16000))
    with mounted_on_nbdkit(scratch, "rate", f"rate-file={rate}", "burstiness=0.1") as mount:
        mount.write("pool/congested_read_threshold_us", 2000)
        mount.write("pool/congested_write_threshold_us", 20000)
        rate.write_text(f"{10 * BLOCK * 8}\n")
        wait_until(
            lambda: (
                read(mount.image(), next(blocks) * BLOCK, BLOCK) and mount.device()["bypass_bytes"] > 4 * MIB
            )
        )
        assert mount.status()["caches"][0]["state"] == "active"
        rate.write_text("100G\n")
        wait_until(lambda: caches_again(mount, next(blocks) * BLOCK), "caching to resume")


@pytest.mark.parametrize("register", [False, True])
def test_one_that_has_recovered_caches_again_and_serves_nothing_stale(scratch, register):
    broken = scratch.path / "broken"
    with (
        mounted_on_nbdkit(scratch, "error", "error-rate=100%", f"error-file={broken}") as mount,
        open(mount.image(), "rb"),
    ):
        wait_until(lambda: is_cached(mount, OLD))
        broken.touch()
        write_at(mount.image(), 0, NEW)
        wait_until(lambda: mount.read("data/state") == "no cache")
        device = mount.status()["caches"][0]["path"]
        assert "cannot use cache0" in mount.run("register", "--cache", device, status=1).stderr
        broken.unlink()
        if register:
            mount.run("register", "--cache", device)
        wait_until(lambda: is_cached(mount, NEW))
        assert (mount.read("data/state"), mount.status()["caches"][0]["state"]) == ("clean", "active")
        mount.write("cache0/clear_stats", 1)
        assert (mount.status()["problems"], mount.read("cache0/io_errors")) == ([], "0")
        mount.kill_server()
        assert is_cached(mount, NEW)


def test_failed_writes_are_a_problem_until_clear_stats_even_after_a_restart(scratch):
    broken = scratch.path / "broken"
    with mounted_on_nbdkit(scratch, "error", "error-pwrite-rate=33%", f"error-pwrite-file={broken}") as mount:
        broken.touch()
        for step in range(60):
            write_at(mount.image(), step * BLOCK, NEW[:BLOCK], sync=False)
        broken.unlink()
        wait_until(lambda: "refused" in "".join(mount.status()["problems"]))
        device = mount.status()["caches"][0]["path"]
        assert "cache0" in mount.run("status", status=None).stdout
        mount.umount()
        scratch.mount("--cache", device)
        assert "cache0" in mount.status()["problems"][0]
        mount.write("cache0/clear_stats", 1)
        assert mount.status()["problems"] == []


@pytest.mark.parametrize("kind", ["reserved file", "block device"])
def test_trims_free_a_device_and_leave_a_file_its_space(scratch, kind):
    file = scratch.cache()
    device = scratch.losetup(file) if kind == "block device" else file
    settings = ("--mode", "writeback", "--set", "sequential_cutoff=0")
    mount = scratch.mount("--cache", device, "--backing", f"data={scratch.backing()}", *settings)
    mount.write("cache0/discard", 1)
    write_at(mount.image(), 0, old := noise(3, 12 * MIB))
    with open(mount.image(), "r+b") as image:
        fallocate(image.fileno(), KEEP_SIZE | PUNCH_HOLE, 0, 11 * MIB)
        os.fsync(image.fileno())
    wait_until(lambda: old[5 * MIB :][:64] not in file.read_bytes(), "the trim")
    assert (file.stat().st_blocks * 512 >= file.stat().st_size) == (kind == "reserved file")
    write_at(mount.image(), 0, new := noise(4, 40 * MIB))
    assert holds(mount.image(), new)
    mount.umount("--keep-dirty")
    fusecache("check", device)
    scratch.skip_check()  # by then the loop device is gone
