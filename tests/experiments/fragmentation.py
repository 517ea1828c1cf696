"""Experiment 3: the fragmentation term, with the throttle off. The published sizes are divided by 3,200.

Published for bcache, on 400 GB over 1 TB: without the term, available buckets fall to 30% with dirty data
near 10%, and writes stay at the disk's latency. With it they never get there, and the rate stays under 5,000
sectors a second.

The published loads do not fragment this layout, since read fills and writes go to separate buckets. A hot
spot does. So small a pool magnifies the controller's overshoot, and makes the term's rate less smooth than
the published one: one update moves the share in use by several percent.
"""

from dataclasses import dataclass
from pathlib import Path

from fusecache.sim.loads import Load
from fusecache.sim.plots import draw, new_figure, save_figure
from fusecache.sim.series import Timeline
from fusecache.sim.setup import Setup
from fusecache.sim.timed import DiskModel, run_loads
from tests.experiments.flood import MIB

CACHE_BYTES = 128 * MIB
# A log or a table that is rewritten all the time leaves each bucket with only the writes that came between.
FRAGMENTING = [
    Load("scattered", "randwrite", 16 << 10, iops=12),
    Load("hot", "randwrite", 16 << 10, iops=88, size_bytes=MIB),
]
LOADS = {
    "published, depth 1": [Load("mixed", "randrw", 64 << 10, write_bytes=8 << 10)],
    "published, depth 32": [
        Load("writer", "randwrite", 4096, iops=150),
        Load("mixed", "randrw", 64 << 10, write_bytes=8 << 10, depth=32),
    ],
}
REMEDIES = {"neither": (0, 0), "term": (1, 0), "term and packing": (1, 1)}


@dataclass(frozen=True)
class Result:
    """Figures are of the last quarter of the run, unless they say otherwise."""

    timeline: Timeline
    cache_bytes: int

    @property
    def _late(self) -> slice:
        return slice(-len(self.timeline.pool["seconds"]) // 4, None)

    @property
    def available(self) -> float:
        return 100 - self.timeline.pool["in_use"][self._late].mean()

    @property
    def dirty(self) -> float:
        return 100 * self.timeline.devices[0]["dirty"][self._late].mean() / self.cache_bytes

    @property
    def latency(self) -> float:
        return self.timeline.streams[0].series["mean"][self._late].mean()

    @property
    def highest_rate(self) -> float:
        """Of the whole run, in sectors a second."""
        return self.timeline.devices[0]["rate"].max() / 512

    def __str__(self) -> str:
        return (
            f"{self.available:.0f}% available (at least {100 - self.timeline.most_in_use}%), "
            f"{self.dirty:.1f}% dirty, latency {self.latency * 1000:.2f} ms, "
            f"rate up to {self.highest_rate:,.0f}"
        )


def fragment(loads: list[Load], remedy: str, cache_bytes: int = CACHE_BYTES, seconds: int = 150) -> Result:
    term, packing = REMEDIES[remedy]
    setup = Setup(
        cache_bytes,
        device_settings={"writeback_throttle": 0, "writeback_consider_fragment": term},
        pool_settings={"copy_gc_enabled": packing},
    )
    return Result(run_loads(loads, setup, [DiskModel(cache_bytes * 5 // 2)], seconds).timeline, cache_bytes)


def hot_spot(plot_dir: Path) -> None:
    figure = new_figure(9, 8)
    available, dirty, rate, latency = figure.subplots(4, sharex=True)
    for remedy in REMEDIES:
        result = fragment(FRAGMENTING, remedy)
        print(f"hot spot, {remedy}: {result}")
        timeline, seconds = result.timeline, result.timeline.pool["seconds"]
        draw(available, seconds, 100 - timeline.pool["in_use"], remedy)
        draw(dirty, seconds, 100 * timeline.devices[0]["dirty"] / CACHE_BYTES, "")
        draw(rate, seconds, timeline.devices[0]["rate"] / 512, "")
        draw(latency, seconds, timeline.streams[0].series["mean"] * 1000, "")
    available.set(ylabel="Available (%)", ylim=(20, 100))
    dirty.set(ylabel="Dirty data (%)")
    rate.set(ylabel="Rate (sectors/s)")
    latency.set(ylabel="Mean latency (ms)", xlabel="Seconds", yscale="log")
    figure.suptitle("Scattered writes beside a hot spot, with the throttle off")
    save_figure(figure, str(plot_dir / "fragmentation.png"))


def main(plot_dir: Path) -> None:
    hot_spot(plot_dir)
    for name, loads in LOADS.items():
        for remedy in ("neither", "term"):
            print(f"{name}, {remedy}: {fragment(loads, remedy)}")
