"""`python -m tests.bench [PART]...`: measures, and prints Markdown. A part's docstring is its method."""

import inspect
import os
import platform
import signal
import sys
from collections.abc import Callable
from pathlib import Path

import click

from tests.bench import ahead, databases, growth, mirror, paths, report, starts, warm
from tests.bench.contenders import LIMIT
from tests.bench.fio import Results
from tests.bench.rig import BenchError, Rig, Settings, run

PARTS: dict[str, tuple[str, Callable[[Rig], Results | None]]] = {
    "tmpfs": ("Warm, on the image, cache in tmpfs", warm.in_tmpfs),
    "disk": ("Warm, on the image, cache on the disk", warm.on_disk),
    "loop-tmpfs": ("Warm, through a loop device, cache in tmpfs", warm.loop_in_tmpfs),
    "loop-disk": ("Warm, through a loop device, cache on the disk", warm.loop_on_disk),
    "idle": ("An idle mount", warm.idle),
    "databases": ("Programs that call fsync", databases.databases),
    "safety": ("What safety costs", paths.safety),
    "mirror": ("What a mirror costs", mirror.mirror),
    "cold": ("Misses that fill the cache", paths.cold),
    "streams": ("Streams and a drain, over a disk of 150 MB/s", paths.streams),
    "mixed": ("Mixed load on a full cache", paths.mixed),
    "remote": ("Over NBD with 10 ms of delay", paths.remote),
    "ahead-disk": ("Cold reads of a disk with seeks of 8 ms", ahead.disk),
    "ahead-nbd": ("Cold reads over NBD with 2 ms of delay", ahead.network),
    "memory": ("Memory", growth.memory),
    "scale": ("Warm reads in a larger pool", growth.scale),
    "start": ("Start, takeover and checkpoints with a large index", starts.start),
    "flood": ("Memory during a flood", growth.flood),
}
LEGEND = """\
Figures are medians over the turns, ± half their range. Latencies include fio's submission; in a job with
fsync they are the fsync's, and in a mixed job the reads'. CPU is the server's for each request, with its
polling and its time in the kernel, and without fio and the loop driver.

- limit: one thread of C on /dev/fuse that passes each request to a file, with no index and no checksum. Its
  distance from `bare` is the price of FUSE itself.
- qemu: qemu-storage-daemon's FUSE export of a raw file. It is not a cache.
- rclone, nbdkit: their caches, which lie in the kernel's page cache and so never wait for the disk.
- bare: fio on the file or the export itself."""
ON_REQUEST = ("flood",)
FOLDER = click.Path(exists=True, file_okay=False, writable=True, path_type=Path)


@click.command(epilog="\b\n" + "\n".join(f"{name:11} {title}" for name, (title, _) in PARTS.items()))
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)), metavar="[PART]...")
@click.option("--short", is_flag=True, help="Small sizes and one brief round: a trial, not a measurement.")
@click.option("--rounds", type=click.IntRange(1), help="Turns of each server at each job.  [default: 3]")
@click.option("--seconds", type=click.FloatRange(0.05), help="Length of a turn.  [default: 1]")
@click.option("--disk", type=FOLDER, default="/var/tmp", show_default=True, help="A folder on a real disk.")
@click.option("--second-disk", type=FOLDER, help="A folder on another disk, for the mirror.")
@click.option("--tmpfs", type=FOLDER, default="/dev/shm", show_default=True, help="A folder in tmpfs.")
@click.option(
    "--plot", type=click.Path(dir_okay=False, path_type=Path), default="build/bench.png", show_default=True
)
def main(
    parts: tuple[str, ...],
    short: bool,
    rounds: int | None,
    seconds: float | None,
    disk: Path,
    second_disk: Path | None,
    tmpfs: Path,
    plot: Path,
) -> None:
    """Runs the parts named, or all but the ten-minute flood."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    settings = Settings(
        tmpfs, disk, rounds or (1 if short else 3), seconds or (0.1 if short else 1), short, second_disk
    )
    describe(settings)
    report.note(LEGEND)
    panels, failed = {}, False
    for name in parts or [each for each in PARTS if each not in ON_REQUEST]:
        title, part = PARTS[name]
        report.heading(title)
        report.note(inspect.getdoc(part) or "")
        try:
            with Rig(settings) as rig:
                if results := part(rig):
                    panels[title] = results
        except (BenchError, OSError) as error:
            report.note(f"Failed: {error}")
            failed = True
    if panels:
        report.plot(panels, LIMIT, plot)
        report.note(f"The plot is in {plot}.")
    sys.exit(failed)


def describe(settings: Settings) -> None:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next(
        (line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine()
    )
    filesystem = run("findmnt", "--noheadings", "--output", "FSTYPE", "--target", settings.disk).split()[-1]
    print(
        f"{len(os.sched_getaffinity(0))} cores ({model}), Linux {platform.release().partition('-')[0]}, "
        f"Python {platform.python_version()}, a disk with {filesystem}. "
        f"Turns: {settings.rounds} of {settings.seconds:g} s. Load before the run: {os.getloadavg()[0]:.1f}."
    )


if __name__ == "__main__":
    main()
