"""Experiment 4: unlimited 64 KiB random writes beside a light writer, with the throttle off and on.

The aims: the pool stays near the setpoint and never reaches the cutoff, throughput is no lower than without
the throttle and within 12.5% of its mean in every second, no write takes 250 ms, and the light writer's p99
falls to a fifth. Throughput in fact rises, since sorted writes seek less. On the way from the free-run level
to the setpoint it falls by up to half, so it is taken after the pool has settled.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fusecache.sim.loads import Load
from fusecache.sim.plots import draw, new_figure, save_figure
from fusecache.sim.series import Timeline
from fusecache.sim.setup import Setup
from fusecache.sim.timed import DiskModel, simulation
from fusecache.sim.virtual import run_virtual
from fusecache.units import format_size

MIB, GIB = 1 << 20, 1 << 30
FLOOD = Load("flood", "randwrite", 64 << 10, depth=8)
LIGHT = Load("light writer", "randwrite", 4096, iops=20)
SETTLED_PERCENT = 60.5
RANGE = [(size, iops) for size in (64 * MIB, GIB, 8 * GIB) for iops in (50, 500, 5000)]


@dataclass(frozen=True)
class Result:
    """All but the two extremes are of the time after the pool has filled."""

    timeline: Timeline
    in_use: float
    most_in_use: int
    bytes_per_second: float
    swing: float  # the furthest that a second's throughput is from the mean, as a share of it
    longest_wait: float
    light_p99: float

    def __str__(self) -> str:
        return (
            f"in use {self.in_use:4.1f}% (at most {self.most_in_use}%), "
            f"{self.bytes_per_second / MIB:5.1f} MiB/s within {self.swing:5.1%}, "
            f"longest write {self.longest_wait * 1000:3.0f} ms, "
            f"light writer's p99 {self.light_p99 * 1000:5.1f} ms"
        )


async def _flood(cache_bytes: int, disk: DiskModel, throttle: bool, settle: int, seconds: int) -> Result:
    setup = Setup(cache_bytes, device_settings={"writeback_throttle": int(throttle)})
    async with simulation(setup, [disk]) as running:
        flood, light, timeline = running.start(FLOOD), running.start(LIGHT), running.timeline
        while timeline.most_in_use < SETTLED_PERCENT:
            await running.run_for(1)
        await running.run_for(settle)
        light.clear_totals()
        await running.run_for(seconds)
        speeds = flood.series["bytes"][-seconds:]
        return Result(
            timeline,
            in_use=timeline.pool["in_use"][-seconds:].mean(),
            most_in_use=timeline.most_in_use,
            bytes_per_second=speeds.mean(),
            swing=np.abs(speeds / speeds.mean() - 1).max(),
            longest_wait=flood.most_latency,
            light_p99=light.percentile(99),
        )


def flood(
    cache_bytes: int, disk: DiskModel | float, throttle: bool, settle: int = 20, seconds: int = 60
) -> Result:
    """A number stands for a disk of so many IOPS, a hundred times the size of the cache."""
    disk = disk if isinstance(disk, DiskModel) else DiskModel(100 * cache_bytes, disk)
    return run_virtual(_flood, cache_bytes, disk, throttle, settle, seconds)


def plot(results: dict[str, Result], path: Path) -> None:
    figure = new_figure(9, 7.5)
    in_use, speed, latency = figure.subplots(3, sharex=True)
    for label, result in results.items():
        seconds, (heavy, light) = result.timeline.pool["seconds"], result.timeline.streams
        draw(in_use, seconds, result.timeline.pool["in_use"], label)
        draw(speed, seconds, heavy.series["bytes"] / MIB, label)
        draw(latency, seconds, light.series["most"] * 1000, label)
    in_use.axhline(62.5, color="gray", linestyle=":", label="setpoint")
    in_use.axhline(70, color="tab:red", linestyle=":", label="cutoff")
    in_use.set(ylabel="Buckets in use (%)", ylim=(50, 78))
    speed.set(ylabel="Flood (MiB/s)", ylim=(0, 40))
    latency.set(ylabel="Light writer's slowest (ms)", xlabel="Seconds", yscale="log")
    figure.suptitle("64 KiB random writes at depth 8: 1 GiB of cache, a disk of 100 IOPS")
    save_figure(figure, str(path))


def main(plot_dir: Path) -> None:
    results = {f"throttle {word}": flood(GIB, 100, word == "on", seconds=70) for word in ("off", "on")}
    for label, result in results.items():
        print(f"{label:12} {result}")
    plot(results, plot_dir / "flood.png")


def main_range(plot_dir: Path) -> None:
    for cache_bytes, iops in RANGE:
        # A fast disk settles sooner, and costs more to simulate.
        settle, seconds = (30, 30) if iops < 1000 else (5, 5)
        off, on = (flood(cache_bytes, iops, throttle, settle, seconds) for throttle in (False, True))
        print(f"{format_size(cache_bytes)}, {iops} IOPS\n  off: {off}\n  on:  {on}")
