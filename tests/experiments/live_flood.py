"""Experiment 4 again on a real mount, under fio, beside what the simulator predicts. In real time.

The NBD server has no seeks, so sorting gains nothing here.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fusecache.devices.timing import Ssd, Timing
from fusecache.sim.timed import DiskModel
from fusecache.units import parse_size
from tests.bench.contenders import Mount, formatted, nbd_server
from tests.bench.fio import Job, measure
from tests.bench.rig import Rig, Settings
from tests.experiments.flood import FLOOD, GIB, MIB, flood
from tests.experiments.warm_reads import SETTINGS

CACHE_BYTES, DISK_BYTES = 128 * MIB, 16 * GIB
DELAY_MS = 5
HEAVY = Job("flood", "randwrite", FLOOD.request_bytes, FLOOD.depth)
LIGHT = Job("light writer", "randwrite", options=("--rate_iops=20",))


@dataclass(frozen=True)
class DelayedServer(DiskModel):
    threads: int = 1

    def timing(self) -> Timing:
        return Ssd(DELAY_MS / 1000, channels=self.threads)


@dataclass(frozen=True)
class Watched:
    """By second."""

    in_use: list[float]
    written: list[float]
    drained: list[float]
    rate_shown: list[float]


def watch(mount: Mount, seconds: int) -> Watched:
    rows, began = [], time.monotonic()
    for second in range(seconds + 1):
        time.sleep(max(0, began + second - time.monotonic()))
        status, now = mount.status(), time.monotonic()
        rate = (mount.path / "control/data/writeback_rate_debug").read_text().split()[1].removesuffix("/sec")
        device = status["devices"][0]
        in_use = 100 - status["pool"]["available_percent"]
        rows.append(
            (now, in_use, device["written_bytes"], device["writeback"]["written_bytes"], parse_size(rate))
        )
    times, in_use, written, drained, rate = np.array(rows).T
    spans = np.diff(times)
    return Watched(
        *(
            each.tolist()
            for each in (in_use[1:], np.diff(written) / spans, np.diff(drained) / spans, rate[1:])
        )
    )


def live_flood(settings: Settings, threads: int, throttle: bool, seconds: int) -> str:
    with Rig(settings) as rig, ThreadPoolExecutor() as background:
        server = (f"--threads={threads}", "--filter=delay", "null", DISK_BYTES, f"wdelay={DELAY_MS}ms")
        options = ("--mode=writeback", f"--set=writeback_throttle={int(throttle)}")
        mount = Mount(rig, formatted(rig, rig.tmpfs, CACHE_BYTES), [nbd_server(rig, *server)[0]], *options)
        heavy = background.submit(measure, mount.contender(), HEAVY, 2 * seconds + 1)
        time.sleep(seconds)
        light = background.submit(measure, mount.contender(), LIGHT, seconds)
        seen = watch(mount, seconds)
        speed = np.mean(seen.written)
        report = (
            f"in use {np.mean(seen.in_use):4.1f}% (at most {max(seen.in_use):.0f}%), "
            f"{speed / MIB:5.1f} MiB/s within "
            f"{np.abs(seen.written / speed - 1).max():5.1%}, "
            f"longest write {heavy.result().longest / 1000:3.0f} ms, "
            f"light writer's p99 {light.result().p99 / 1000:5.1f} ms; "
            f"drained {np.mean(seen.drained) / np.mean(seen.rate_shown):.2f} of the rate shown"
        )
        mount.set("data/writeback_running", 0)
        return report


def main(plot_dir: Path, seconds: int = 15) -> None:
    for threads in (1, 4):
        for throttle in (False, True):
            print(f"{threads} at a time, throttle {'on' if throttle else 'off'}")
            model = DelayedServer(DISK_BYTES, threads=threads)
            print(f"  simulated: {flood(CACHE_BYTES, model, throttle, seconds, seconds)}")
            print(f"  real:      {live_flood(SETTINGS, threads, throttle, seconds)}")
