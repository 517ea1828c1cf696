"""`fusecache simulate`."""

import itertools
import json
import math
import os
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from fusecache.errors import FusecacheError
from fusecache.sim.tariffs import TARIFFS
from fusecache.text import printable
from fusecache.tunables import POLICIES
from fusecache.units import format_duration, format_size
from fusecache.values import parse_assignments
from fusecache_cli.params import SECONDS, SIZE
from fusecache_cli.progress import progress

if TYPE_CHECKING:
    from fusecache.sim.loads import Load
    from fusecache.sim.series import Timeline
    from fusecache.sim.setup import Counts, Setup
    from fusecache.sim.timed import DiskModel, Outcome

DEFAULT_SECONDS = 120
MOST_SECONDS = 30 * 86400
DISK_PER_CACHE = 10


@click.command()
@click.argument("trace", required=False, type=click.Path(readable=False, allow_dash=True))
@click.option("--cache-size", required=True, type=SIZE, help="The cache's room for data.")
@click.option("--bucket", type=SIZE, default="512k", show_default=True, help="The size of a bucket.")
@click.option("--policy", metavar="NAME", help=f"What to evict: {', '.join(POLICIES)}.")
@click.option("--set", "assignments", metavar="FILE=VALUE", multiple=True, help="A tunable. Repeats.")
@click.option("--load", "loads", metavar="TEXT", multiple=True, help="A load, in place of a trace. Repeats.")
@click.option("--seconds", type=SECONDS, help=f"How long the loads run.  [default: {DEFAULT_SECONDS}]")
@click.option("--latency", is_flag=True, help="Give the disks a speed, and report latency.")
@click.option("--disk-size", type=SIZE, help="[default: ten caches, or as far as the trace reaches]")
@click.option(
    "--disk-iops", type=click.FloatRange(1, 1e7), metavar="N", help="Seeks a second.  [default: 100]"
)
@click.option("--disk-speed", type=SIZE, help="Bytes a second between seeks.  [default: 150 million]")
@click.option(
    "--seed", type=click.IntRange(min=0), metavar="N", default=0, help="The same seed repeats a run."
)
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
@click.option("--plot", metavar="PNG", type=click.Path(dir_okay=False), help="Draw the run in this file.")
def command(
    trace: str | None,
    cache_size: int,
    bucket: int,
    policy: str | None,
    assignments: tuple[str, ...],
    loads: tuple[str, ...],
    seconds: float | None,
    latency: bool,
    disk_size: int | None,
    disk_iops: float | None,
    disk_speed: int | None,
    seed: int,
    as_json: bool,
    plot: str | None,
) -> None:
    """Try a cache and its settings on a trace or a described load.

    The real engine runs in writeback mode, in virtual time, and holds no data.
    A TRACE is a CSV (time_us,op,offset,length), a public trace such as MSR
    Cambridge's, or the output of blktrace, blkparse or fio, plain or
    compressed; `-` is standard input. It is replayed on disks that take no
    time, unless --latency or a --disk option is given. That takes much longer,
    and so does --plot.

    A load is described in fio's words: rw, bs, iodepth, rate_iops, rwmixread,
    random_distribution, fsync, offset, size, startdelay, runtime and name.

    \b
    Example:
      fusecache simulate day.csv.xz --cache-size 20G --policy lru
      fusecache simulate --cache-size 1G --load 'rw=randwrite bs=64k iodepth=8' \\
          --set writeback_throttle=0 --plot cliff.png
    """
    if (trace is None) == (not loads):
        raise click.UsageError("Give either a TRACE or a --load.")
    if seconds is not None and (trace is not None or not 0 < seconds <= MOST_SECONDS):
        raise click.UsageError("--seconds goes with --load, and is from 1 second to 30 days.")
    setup = _setup(cache_size, bucket, policy, assignments, seed)
    if plot:
        _check_plot(plot)
    disk = _disk(
        disk_size if disk_size is not None else 4096 if trace else DISK_PER_CACHE * cache_size,
        disk_iops,
        disk_speed,
    )

    timeline: Timeline | None
    if trace is None:
        outcome = _run_loads(loads, setup, disk, seconds)
        figures, timeline = _figures(outcome.counts, outcome.timeline), outcome.timeline
    else:
        timed = bool(latency or disk_size or disk_iops or disk_speed)
        figures, timeline = _run_trace(trace, setup, disk, timed, bool(plot))
    click.echo(json.dumps(figures, indent=2) if as_json else _report(figures))
    if plot and timeline:
        from fusecache.sim.plots import plot_timeline

        what = os.path.basename(trace) if trace else " + ".join(loads)
        plot_timeline(
            timeline, f"{what}: {format_size(cache_size)} of cache, disk of {disk.iops:g} IOPS", plot
        )


def _setup(
    cache_size: int, bucket: int, policy: str | None, assignments: tuple[str, ...], seed: int
) -> "Setup":
    from fusecache.sim.setup import Setup
    from fusecache.tunables import POOL_TUNABLES
    from fusecache.values import parse_value

    try:
        values = parse_assignments(assignments)
    except FusecacheError as error:
        raise click.UsageError(str(error)) from None
    if policy is not None and policy.strip().lower() != "default":
        name = "cache_replacement_policy"
        try:
            values.pool[name] = parse_value(name, POOL_TUNABLES[name], policy)[0]
        except FusecacheError as error:
            raise click.UsageError(f"--policy: {error}") from None
    for note in values.notes:
        click.echo(f"fusecache: {note}", err=True)
    return Setup(cache_size, bucket, values.device, values.pool, seed)


def _check_plot(path: str) -> None:
    """Before the run, which may be long."""
    from fusecache.sim.plots import new_figure

    new_figure(1, 1)
    if not os.access(path if os.path.exists(path) else os.path.dirname(path) or ".", os.W_OK):
        raise FusecacheError(f"cannot write {printable(path)}; give --plot a file in a directory of your own")


def _disk(size: int, iops: float | None, speed: int | None) -> "DiskModel":
    from fusecache.sim.timed import DiskModel

    if size < 4096 or speed == 0 or math.isnan(iops or 0):
        raise click.UsageError("A disk needs a size of at least 4k, and a speed above 0.")
    return DiskModel(size - size % 4096, iops or DiskModel.iops, speed or DiskModel.bytes_per_second)


def _run_trace(
    trace: str, setup: "Setup", disk: "DiskModel", timed: bool, plotted: bool
) -> tuple[dict[str, Any], "Timeline | None"]:
    from fusecache.sim.replay import replay
    from fusecache.sim.timed_replay import timed_replay
    from fusecache.sim.traces.reader import read_trace

    with progress("Replaying") as report:
        requests = read_trace(trace, report)
        if timed:
            outcome = timed_replay(requests, setup, disk)
            return _figures(outcome.counts, outcome.timeline), outcome.timeline
        if not plotted:
            return _figures(replay(requests, setup), None), None
        # A plot needs disks that take time, but asking for one must not change the figures.
        requests, again = itertools.tee(requests)
        timeline = timed_replay(requests, setup, disk).timeline
        return _figures(replay(again, setup), None), timeline


def _run_loads(texts: tuple[str, ...], setup: "Setup", disk: "DiskModel", seconds: float | None) -> "Outcome":
    from fusecache.sim.loads import parse_load
    from fusecache.sim.timed import run_loads

    try:
        loads: list[Load] = [parse_load(text) for text in texts]
    except FusecacheError as error:
        raise click.UsageError(f"--load: {error}") from None
    with progress("Simulating", unit="items") as report:
        return run_loads(loads, setup, [disk], seconds or DEFAULT_SECONDS, report)


def _figures(counts: "Counts", timeline: "Timeline | None") -> dict[str, Any]:
    figures = {**asdict(counts), "miss_ratio": counts.miss_ratio}
    figures |= {f"{name}_read_seconds": counts.read_seconds(tariff) for name, tariff in TARIFFS.items()}
    if timeline is None:
        return figures
    seconds = float(timeline.pool["seconds"][-1])
    streams = [
        {
            "name": stream.name,
            "requests": stream.requests,
            "bytes": stream.total_bytes,
            "mean_latency_seconds": stream.mean_latency,
            "p50_latency_seconds": stream.percentile(50),
            "p99_latency_seconds": stream.percentile(99),
            "max_latency_seconds": stream.most_latency,
        }
        for stream in timeline.streams
        if stream.requests
    ]
    least = 100 - timeline.most_in_use
    return figures | {"seconds": seconds, "min_available_percent": least, "streams": streams}


def _report(figures: dict[str, Any]) -> str:
    size = {
        key.removesuffix("_bytes"): format_size(value)
        for key, value in figures.items()
        if key.endswith("_bytes")
    }
    rows = [
        ("block accesses", f"{figures['block_accesses']:,}"),
        ("block misses", f"{figures['block_misses']:,}, a miss ratio of {figures['miss_ratio']:.4f}"),
        (
            "time to read",
            f"{format_duration(figures['disk_read_seconds'])} from a disk, "
            f"{format_duration(figures['network_read_seconds'])} from a network volume",
        ),
        ("backing reads", f"{figures['backing_reads']:,}, of which {figures['backing_read_seeks']:,} seek"),
        ("read ahead", f"{size['readahead']}, of which {size['readahead_used']} were used"),
        (
            "backing device",
            f"{size['backing_read']} read, {size['backing_write']} written, {size['dirty']} still dirty",
        ),
        ("cache device", f"{size['cache_write']} written, of which {size['cache_copied']} are copies"),
    ]
    if "seconds" in figures:
        rows.append(("virtual time", format_duration(figures["seconds"])))
        rows.append(("available", f"{figures['min_available_percent']:.0f}% at the least"))
    for stream in figures.get("streams", ()):
        speed = format_size(stream["bytes"] / figures["seconds"])
        times = (
            f"{each} {format_duration(stream[f'{each}_latency_seconds'])}" for each in ("mean", "p99", "max")
        )
        rows.append(
            (printable(stream["name"]), f"{stream['requests']:,} requests, {speed}/s; {', '.join(times)}")
        )
    return "\n".join(f"{name:15} {text}" for name, text in rows)
