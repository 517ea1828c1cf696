"""`python -m tests.experiments [NAME]...`"""

import signal
import sys
from pathlib import Path

import click

from tests.bench.rig import BenchError
from tests.experiments import (
    flood,
    fragmentation,
    live_flood,
    moving_hot_set,
    neighbours,
    sorted_drain,
    steady_load,
    warm_reads,
)

EXPERIMENTS = {
    "1": ("A steady load begins", steady_load.main),
    "2": ("The disk stalls", steady_load.main_stall),
    "3": ("Fragmentation", fragmentation.main),
    "4": ("A flood", flood.main),
    "range": ("A flood, on other caches and disks", flood.main_range),
    "5": ("A fast device beside a slow one", neighbours.main),
    "6": ("The hot set moves", moving_hot_set.main),
    "sorting": ("What sorting is worth", sorted_drain.main),
    "7": ("Cold and warm reads, on a real mount", warm_reads.main),
    "live": ("A flood, on a real mount", live_flood.main),
}


@click.command(epilog="\b\n" + "\n".join(f"{name:8} {title}" for name, (title, _) in EXPERIMENTS.items()))
@click.argument("names", nargs=-1, type=click.Choice(list(EXPERIMENTS)), metavar="[NAME]...")
@click.option(
    "--plots", type=click.Path(file_okay=False, path_type=Path), default="build/plots", show_default=True
)
def main(names: tuple[str, ...], plots: Path) -> None:
    """Runs the experiments named, or all. Those on a real mount need FUSE, fio and nbdkit."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    plots.mkdir(parents=True, exist_ok=True)
    failed = False
    for name in names or EXPERIMENTS:
        title, experiment = EXPERIMENTS[name]
        print(f"\n== {name}: {title}", flush=True)
        try:
            experiment(plots)
        except (BenchError, OSError) as error:
            print(f"Failed: {error}")
            failed = True
    print(f"\nThe plots are in {plots}.")
    sys.exit(failed)


if __name__ == "__main__":
    main()
