"""Experiment 5: floods to a fast backing device and to one ten times slower, in one pool.

The aim is that the fast one keeps 80% of its speed. It may even gain, while it takes over the other's
buckets.
"""

from dataclasses import dataclass, replace
from pathlib import Path

from fusecache.sim.plots import draw, new_figure, save_figure
from fusecache.sim.series import Timeline
from fusecache.sim.setup import Setup
from fusecache.sim.timed import DiskModel, run_loads
from fusecache.units import format_size
from tests.experiments.flood import FLOOD, GIB, MIB

RANGE = [(GIB, 500), (64 * MIB, 500), (4 * GIB, 500)]


@dataclass(frozen=True)
class Result:
    alone: Timeline
    together: Timeline

    @property
    def speeds(self) -> list[float]:
        """Of the fast device alone, the fast one in company and the slow one, over the second half."""
        columns = [stream.series["bytes"] for stream in (*self.alone.streams, *self.together.streams)]
        return [column[len(column) // 2 :].mean() for column in columns]

    @property
    def kept(self) -> float:
        return self.speeds[1] / self.speeds[0]

    def __str__(self) -> str:
        alone, fast, slow = (speed / MIB for speed in self.speeds)
        return (
            f"fast alone {alone:.1f} MiB/s, together {fast:.1f} ({self.kept:.0%}), slow {slow:.1f}; "
            f"at most {self.together.most_in_use}% in use"
        )


def neighbours(cache_bytes: int, iops: float, seconds: int = 30) -> Result:
    disks = [DiskModel(100 * cache_bytes, iops), DiskModel(100 * cache_bytes, iops / 10, 15e6)]
    loads = [replace(FLOOD, name="fast"), replace(FLOOD, name="slow", device=1)]
    return Result(
        *(run_loads(loads[:count], Setup(cache_bytes), disks, seconds).timeline for count in (1, 2))
    )


def plot(result: Result, path: Path) -> None:
    figure = new_figure(9, 5.5)
    speed, dirty = figure.subplots(2, sharex=True)
    seconds = result.together.pool["seconds"]
    for stream, device in zip(result.together.streams, result.together.devices, strict=True):
        draw(speed, seconds, stream.series["bytes"] / MIB, stream.name)
        draw(dirty, seconds, device["dirty"] / MIB, stream.name)
    draw(speed, seconds, result.alone.streams[0].series["bytes"] / MIB, "fast, alone", "--")
    speed.set(ylabel="Writes (MiB/s)", ylim=(0, 2 * result.speeds[0] / MIB))
    dirty.set(ylabel="Dirty data (MiB)", xlabel="Seconds", ylim=(0, None))
    figure.suptitle("Floods to disks of 500 and 50 IOPS that share 1 GiB of cache")
    save_figure(figure, str(path))


def main(plot_dir: Path) -> None:
    for cache_bytes, iops in RANGE:
        result = neighbours(cache_bytes, iops)
        print(f"{format_size(cache_bytes)}, {iops} and {iops // 10} IOPS: {result}")
        if (cache_bytes, iops) == (GIB, 500):
            plot(result, plot_dir / "neighbours.png")
