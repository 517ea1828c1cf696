"""The loops on a real mount. Nothing here depends on the machine's speed but the long tests."""

import os
import time

import pytest

from tests.bench.rig import Settings
from tests.experiments.warm_reads import warm_reads
from tests.mounts import MIB, wait_until
from tests.nbdkit import Nbdkit, need

pytestmark = pytest.mark.mount


def scatter(image, count):
    with open(image, "r+b", buffering=0) as file:
        for number in range(count):
            os.pwrite(file.fileno(), b"x" * 65536, number * 7919 % 2000 * 131072)
            os.fsync(file.fileno())


def test_the_bytes_drained_never_outrun_the_rate_shown(scratch):
    options = ("--mode=writeback", "--set=writeback_running=0", "--set=idle_max_writeback_rate=0")
    mount = scratch.start(*options, "--set=writeback_percent=40", size=256 * MIB)
    scatter(mount.image(), 64)
    for file in ("writeback_rate_minimum", "writeback_rate"):
        mount.write(f"data/{file}", 2048)
    began = time.monotonic()
    mount.write("data/writeback_running", 1)
    assert mount.read("data/writeback_rate_debug").split()[:2] == ["rate:", "1.0M/sec"]
    wait_until(lambda: mount.device()["writeback"]["written_bytes"] >= 2 * MIB)
    assert time.monotonic() - began > 1.7


def test_a_flood_over_a_slow_server_is_throttled_and_says_so(scratch):
    with Nbdkit("--threads=1", "--filter=delay", "memory", "256M", "wdelay=20ms") as server:
        mount = scratch.mount(
            "--cache", scratch.cache(size=16 * MIB), "--backing", f"data={server.uri}", "--mode=writeback"
        )
        wait_until(lambda: scatter(mount.image(), 160) or mount.device()["throttle"]["paused_seconds"])
        assert mount.status()["pool"]["available_percent"] >= 30
        wait_until(lambda: mount.device()["throttle"]["bandwidth_bytes"])
        assert mount.device()["throttle"]["bandwidth_bytes"] < 4 * 65536 / 0.02
        mount.umount()


def test_the_experiment_on_cold_and_warm_reads_runs(tmp_path, monkeypatch):
    need("fio", "nbdkit")
    monkeypatch.setenv("FUSECACHE_STATE_DIR", str(tmp_path))  # so that the experiment's own is undone
    found = warm_reads(Settings("/dev/shm", "/var/tmp", rounds=1, seconds=0.1, short=True))
    assert max(found["cold"]) < 150 < min(found["warm, cache in tmpfs"])
