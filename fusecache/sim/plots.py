"""Draws a simulation: latency, dirty data, available buckets and the writeback rate over time."""

from typing import TYPE_CHECKING

import numpy as np

from fusecache.errors import FusecacheError
from fusecache.sim.series import Floats, Timeline
from fusecache.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MIB = 1 << 20
MOST_POINTS = 1500


def new_figure(width: float, height: float) -> "Figure":
    """Sizes are in inches."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise FusecacheError("a plot needs matplotlib; `pip install matplotlib` installs it") from None
    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: "Figure", path: str) -> None:
    for axes in figure.axes:
        axes.grid(alpha=0.3)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small", ncols=2)
    figure.savefig(path, format="png", dpi=90)


def draw(
    axes: "Axes", times: Floats, values: Floats, label: str, style: str = "-", peaks: bool = False
) -> None:
    """A long series is thinned to the mean of each stretch, or to its highest value."""
    starts = np.arange(0, len(times), max(1, -(-len(times) // MOST_POINTS)))
    if len(starts) < len(times):
        counts = np.diff(starts, append=len(times))
        values = np.fmax.reduceat(values, starts) if peaks else np.add.reduceat(values, starts) / counts
    # Lone points, between gaps or in a run of a second, would not show as a line.
    marker = "." if len(times) < 3 or np.isnan(values).any() else None
    axes.plot(times[starts], values, style, label=label, linewidth=1.1, marker=marker, markersize=2)


def _literal(text: str) -> str:
    """matplotlib reads $...$ as a formula, and hides a label that starts with an underscore."""
    return printable(text).replace("$", r"\$").lstrip("_")


def plot_timeline(timeline: Timeline, title: str, path: str) -> None:
    figure = new_figure(10, 10)
    latency, dirty, available, rate = figure.subplots(4, sharex=True)
    seconds = timeline.pool["seconds"]
    unit, per_unit = ("Hours", 3600) if seconds[-1] > 3 * 3600 else ("Seconds", 1)
    times, spans = seconds / per_unit, np.diff(seconds, prepend=0)

    for stream in timeline.streams:
        if stream.requests:
            draw(latency, times, stream.series["mean"] * 1000, f"{_literal(stream.name)}, mean", peaks=True)
            draw(
                latency, times, stream.series["p99"] * 1000, f"{_literal(stream.name)}, p99", ":", peaks=True
            )
    latency.set(ylabel="Latency (ms)", yscale="log")

    for device in timeline.devices:
        draw(dirty, times, device["dirty"] / MIB, "dirty")
        draw(dirty, times, device["target"] / MIB, "target", "--")
        draw(rate, times, device["drained"] / np.maximum(spans, 1) / MIB, "written back")
        draw(rate, times, device["rate"] / MIB, "rate", "--")
    dirty.set(ylabel="Dirty data (MiB)", ylim=(0, None))
    rate.set(ylabel="Writeback (MiB/s)", xlabel=unit, ylim=(0, None))

    draw(available, times, 100 - timeline.pool["in_use"], "available")
    available.axhline(
        100 - timeline.cutoff_percent, color="tab:red", linestyle="--", linewidth=1, label="cutoff"
    )
    available.set(ylabel="Available buckets (%)", ylim=(0, 100))

    figure.suptitle(_literal(title), wrap=True)
    save_figure(figure, path)
