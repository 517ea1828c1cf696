"""The loops on a real mount. Speeds are bounded only from above, which a slow machine cannot fail."""

import itertools
import os
import time
from dataclasses import replace

import pytest

from tests.bench.fio import READ_1
from tests.bench.rig import Settings
from tests.experiments.warm_reads import warm_reads
from tests.mounts import MIB, wait_until
from tests.nbdkit import Nbdkit, need

pytestmark = pytest.mark.mount


def scatter(image, numbers):
    with open(image, "r+b", buffering=0) as file:
        for number in numbers:
            os.pwrite(file.fileno(), b"x" * 65536, number * 7919 % 2000 * 131072)
            os.fsync(file.fileno())


def test_the_bytes_drained_never_outrun_the_rate_shown(scratch):
    options = ("--mode=writeback", "--set=writeback_running=0", "--set=idle_max_writeback_rate=0")
    mount = scratch.start(*options, "--set=writeback_percent=40", size=256 * MIB)
    scatter(mount.image(), range(64))
    for file in ("writeback_rate_minimum", "writeback_rate"):
        mount.write(f"data/{file}", 2048)
    began = time.monotonic()
    mount.write("data/writeback_running", 1)
    assert mount.read("data/writeback_rate_debug").split()[:2] == ["rate:", "1.0M/sec"]
    wait_until(lambda: mount.device()["writeback"]["written_bytes"] >= 2 * MIB)
    assert time.monotonic() - began > 1.7


@pytest.mark.long
def test_a_writer_that_outruns_a_slow_server_is_throttled_and_says_so(scratch):
    with Nbdkit("--threads=1", "--filter=delay", "memory", "256M", "wdelay=20ms") as server:
        devices = ("--cache", scratch.cache(size=16 * MIB), "--backing", f"data={server.uri}")
        mount = scratch.mount(
            *devices, "--mode=writeback", "--set=writeback_running=0", "--set=io_timeout=3600"
        )
        places = itertools.count()
        while mount.status()["pool"]["available_percent"] > 40:
            scatter(mount.image(), [next(places)])
        assert mount.device()["throttle"]["paused_seconds"] == 0
        # However slow this writer is, it is faster than a server that stands still.
        with server.paused():
            mount.write("data/writeback_running", 1)
            scatter(mount.image(), [next(places)])
            throttle = mount.device()["throttle"]
            assert throttle["active"] and throttle["paused_seconds"] > 0
            assert mount.status()["pool"]["available_percent"] >= 30
        bandwidth = wait_until(lambda: mount.device()["throttle"]["bandwidth_bytes"])
        assert bandwidth < 4 * 65536 / 0.02
        mount.umount()


@pytest.mark.long
def test_in_the_experiment_on_reads_the_cold_ones_miss_and_the_warm_ones_hit(tmp_path, monkeypatch):
    need("fio", "nbdkit")
    monkeypatch.setenv("FUSECACHE_STATE_DIR", str(tmp_path))  # so that the experiment's own is undone
    job = replace(READ_1, options=("--number_ios=16", "--norandommap=0"))
    found = warm_reads(Settings("/dev/shm", "/var/tmp", rounds=1, seconds=0, short=True), [job], seconds=None)
    assert found["cold"].miss_bytes > 0 and found["cold"].iops[0] < 150
    assert found["warm, cache in tmpfs"].miss_bytes == found["warm, cache on disk"].miss_bytes == 0
