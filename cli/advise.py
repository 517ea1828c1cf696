"""`fusecache advise`."""

import json
import os
from typing import TYPE_CHECKING

import click

from fusecache.units import format_size
from fusecache_cli.client import Client
from fusecache_cli.live import await_answer
from fusecache_cli.params import Parsed
from fusecache_cli.progress import progress

if TYPE_CHECKING:
    from fusecache.sim.advice import Advice

BAR_WIDTH = 32


@click.command()
@click.argument("source", metavar="MNT|TRACE", type=Parsed("path", str, files=True))
@click.option("--json", "as_json", is_flag=True, help="Print the whole curve and the advice as JSON.")
@click.option("--plot", metavar="PNG", type=click.Path(dir_okay=False), help="Draw the curve in this file.")
def command(source: str, as_json: bool, plot: str | None) -> None:
    """Show what each cache size would gain, and the one worth buying.

    A mount is judged by all that was read and written since it started, even
    if it has no cache yet. A TRACE is a CSV (time_us,op,offset,length), a public
    trace such as MSR Cambridge's, or the output of blktrace, blkparse or fio,
    plain or compressed; `-` is standard input.

    \b
    Example:
      fusecache advise /mnt/fc
      blkparse -i sdb | fusecache advise - --plot curve.png
    """
    from fusecache.sim.advice_plot import plot_advice

    await_answer(source)
    advice = _from_mount(source) if _is_mount_point(source) else _from_trace(source)
    click.echo(json.dumps(advice.figures(), indent=2) if as_json else _report(advice))
    if plot:
        plot_advice(advice, plot)


def _is_mount_point(source: str) -> bool:
    """A mount that is dead, or another user's, is no directory to us; `Client` explains both."""
    try:
        os.stat(source)
    except (FileNotFoundError, NotADirectoryError):
        return False
    except OSError:
        return source != "-"
    return source != "-" and os.path.isdir(source)


def _from_mount(mountpoint: str) -> "Advice":
    from fusecache.sim.advice import Advice
    from fusecache.sim.curve import Curve

    client = Client(mountpoint)
    hits, saved = (Curve.parse(client.read(f"pool/{name}_curve")) for name in ("hit_ratio", "time_saved"))
    return Advice(hits, saved, client.status()["pool"]["capacity_bytes"])


def _from_trace(path: str) -> "Advice":
    from fusecache.sim.advice import Advice
    from fusecache.sim.traces.reader import read_trace

    with progress("Reading the trace") as report:
        return Advice.of(read_trace(path, report))


def _report(advice: "Advice") -> str:
    curve = advice.curve
    if not curve.points:
        return advice.sentence()
    marks = {advice.capacity_bytes: "present", advice.size_bytes: "worth buying"}
    about = "" if curve.sampling_rate == 1 else "about "
    lines = [
        f"{curve.block_accesses:,} block accesses to {about}{format_size(curve.distinct_bytes)} of data",
        "",
        "cache size  hit ratio  disk's time saved",
    ]
    for size, ratio in advice.table():
        saved = advice.saved.hit_ratio(size)
        bar = "#" * round(saved * BAR_WIDTH)
        row = f"{format_size(size):>10}  {ratio:9.1%}  {saved:6.1%} {bar:{BAR_WIDTH}}  {marks.get(size, '')}"
        lines.append(row.rstrip())
    return "\n".join([*lines, "", advice.sentence()])
