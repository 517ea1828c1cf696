"""Replays block traces through the engine under every policy: `make hit-ratio`.

Each trace runs with caches of 5% and 20% of its distinct blocks. A `reference.csv` beside the traces adds the
miss ratios of published policies, which evict single blocks and pay nothing for it.
"""

import csv
import os
import statistics
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from pathlib import Path

import click
import numpy as np
from numpy.typing import NDArray

from fusecache.errors import FusecacheError
from fusecache.sim.replay import replay
from fusecache.sim.setup import Counts, Setup
from fusecache.sim.traces.reader import read_trace
from fusecache.sim.traces.requests import Requests
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.tunables import POLICIES
from fusecache.units import parse_size

TRACES = Path(os.environ.get("FUSECACHE_TRACES", Path(__file__).parents[3] / "shared" / "traces"))
FRACTIONS = (0.05, 0.2)
BUCKET_BYTES = 64 << 10
MIB = 1 << 20


@dataclass(frozen=True)
class Case:
    trace: Path
    fraction: float
    cache_blocks: int
    references: dict[str, float]  # miss ratios by algorithm; LRU is always among them

    @property
    def title(self) -> str:
        return f"{name_of(self.trace)} {self.fraction:.0%}"


def name_of(trace: Path) -> str:
    return trace.name.partition(".")[0]


def traces_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*.csv*") if not is_about_traces(path))


def is_about_traces(path: Path) -> bool:
    """A table of results, such as reference.csv, names a trace in its first column."""
    with path.open("rb") as file:
        return file.read(6) == b"trace,"


@lru_cache(maxsize=1)
def requests_of(trace: Path) -> list[Requests]:
    return list(read_trace(trace))


def blocks_of(trace: Sequence[Requests]) -> NDArray[np.int64]:
    """The block of each access, in order."""
    first, count = map(np.concatenate, zip(*(requests.block_runs() for requests in trace), strict=True))
    return np.repeat(first - np.cumsum(count) + count, count) + np.arange(count.sum())


def lru_miss_ratio(blocks: NDArray[np.int64], cache_blocks: int) -> float:
    cached: OrderedDict[int, None] = OrderedDict()
    misses = 0
    for block in blocks.tolist():
        if block in cached:
            cached.move_to_end(block)
            continue
        misses += 1
        cached[block] = None
        if len(cached) > cache_blocks:
            cached.popitem(last=False)
    return misses / len(blocks)


def references_for(trace: Path, fraction: float) -> dict[str, float]:
    path = trace.with_name("reference.csv")
    rows = csv.DictReader(path.read_text().splitlines()) if path.exists() else ()
    return {
        row["algorithm"]: float(row["miss_ratio"])
        for row in rows
        if row["trace"] == name_of(trace) and float(row["cache_fraction"]) == fraction
    }


def cases_of(trace: Path) -> Iterator[Case]:
    blocks = blocks_of(requests_of(trace))
    distinct = len(np.unique(blocks))
    for fraction in FRACTIONS:
        cache_blocks = int(distinct * fraction)
        references = references_for(trace, fraction)
        if "LRU" not in references:
            references["LRU"] = lru_miss_ratio(blocks, cache_blocks)
        yield Case(trace, fraction, cache_blocks, references)


def setup_for(cache_blocks: int, policy: str, bucket_bytes: int = BUCKET_BYTES) -> Setup:
    """Rounds down to whole buckets, so that no policy has more room than the reference had."""
    return Setup(
        cache_blocks * BLOCK_BYTES // bucket_bytes * bucket_bytes,
        bucket_bytes,
        device_settings={"sequential_cutoff": 0},
        pool_settings={"cache_replacement_policy": policy},
    )


def measure(case: Case, policy: str, bucket_bytes: int = BUCKET_BYTES) -> Counts:
    return replay(requests_of(case.trace), setup_for(case.cache_blocks, policy, bucket_bytes))


def copy_share(counts: Counts) -> float:
    return counts.cache_copied_bytes / max(counts.cache_stored_bytes, 1)


def print_table(title: str, rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print(f"\n{title}\n")
    for name, *cells in rows:
        print("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip())


def print_misses(cases: list[Case], results: dict[str, list[Counts]]) -> None:
    columns = {policy: [counts.miss_ratio for counts in runs] for policy, runs in results.items()}
    for name in cases[0].references:
        if all(name in case.references for case in cases):
            columns[name] = [case.references[name] for case in cases]
    relative = [np.divide(column, columns["LRU"]) for column in columns.values()]
    print_table(
        "Miss ratios. Policies in lower case ran through the engine; the others are references.",
        [
            ["", *columns],
            *(
                [case.title, *(f"{each[at]:.4f}" for each in columns.values())]
                for at, case in enumerate(cases)
            ),
            ["/ LRU, geometric mean", *(f"{statistics.geometric_mean(each):.3f}" for each in relative)],
            ["/ LRU, worst", *(f"{each.max():.3f}" for each in relative)],
        ],
    )


def print_wear(cases: list[Case], results: dict[str, list[Counts]]) -> None:
    def cell(counts: Counts) -> str:
        return f"{counts.cache_write_bytes / MIB:.0f} ({copy_share(counts):.2f})"

    print_table(
        "MiB written to the cache device, log included (and copies, as a share of fills and writes).",
        [
            ["", *results],
            *([case.title, *(cell(runs[at]) for runs in results.values())] for at, case in enumerate(cases)),
            ["copies, mean", *(f"{statistics.mean(map(copy_share, runs)):.2f}" for runs in results.values())],
        ],
    )


@click.command(help=__doc__, context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("paths", nargs=-1, type=click.Path(exists=True, path_type=Path), metavar="[TRACE|FOLDER]...")
@click.option(
    "--policy", "policies", multiple=True, type=click.Choice(POLICIES), help="Only this; repeatable."
)
@click.option("--bucket", default="64k", show_default=True, metavar="SIZE")
@click.option("--jobs", default=os.cpu_count(), type=click.IntRange(1), help="Replays to run at once.")
def main(paths: tuple[Path, ...], policies: tuple[str, ...], bucket: str, jobs: int) -> None:
    traces = [each for path in paths or [TRACES] for each in ([path] if path.is_file() else traces_in(path))]
    if not traces:
        raise click.ClickException(
            "found no traces; name files or a folder (make hit-ratio ARGS=FOLDER), or set FUSECACHE_TRACES. "
            "docs/policies.md says where to get some"
        )
    policies = tuple(dict.fromkeys(policies or POLICIES))
    try:
        cases = [case for trace in traces for case in cases_of(trace)]
        runs = list(product(cases, policies, [parse_size(bucket)]))
        with ProcessPoolExecutor(jobs) as workers:
            counts = list(workers.map(measure, *zip(*runs, strict=True)))
    except FusecacheError as error:
        raise click.ClickException(str(error)) from None
    results = {policy: counts[at :: len(policies)] for at, policy in enumerate(policies)}
    print_misses(cases, results)
    print_wear(cases, results)


if __name__ == "__main__":
    main()
