"""Replays block traces through the engine under every policy: `make hit-ratio`.

Each trace runs with caches of 5% and 20% of its distinct blocks. The measure is the time of the backing
device's reads, as a share of plain LRU's. A `reference.csv` beside the traces adds the miss ratios of
published policies, which evict single blocks and pay nothing for it.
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
from typing import NamedTuple

import click
import numpy as np
from numpy.typing import NDArray

from fusecache.devices.core import Op
from fusecache.errors import FusecacheError
from fusecache.sim.replay import replay
from fusecache.sim.setup import Counts, Setup
from fusecache.sim.tariffs import DISK, NETWORK, Tariff
from fusecache.sim.traces.reader import read_trace
from fusecache.sim.traces.requests import Requests
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.tunables import DEVICE_TUNABLES, POLICIES, Value
from fusecache.units import parse_size
from fusecache.values import parse_value

TRACES = Path(os.environ.get("FUSECACHE_TRACES", Path(__file__).parents[3] / "shared" / "traces"))
FRACTIONS = (0.05, 0.2)
BUCKET_BYTES = 64 << 10
MIB = 1 << 20


class Reads(NamedTuple):
    reads: int
    seeks: int
    read_bytes: int


@dataclass(frozen=True)
class Case:
    trace: Path
    fraction: float
    cache_blocks: int
    references: dict[str, float]  # miss ratios by algorithm; LRU is always among them
    lru_reads: Reads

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


def plain_lru(trace: Sequence[Requests], cache_blocks: int) -> tuple[float, Reads]:
    """The miss ratio and the reads of a cache that reads each run of a request's missing blocks."""
    cached: OrderedDict[int, None] = OrderedDict()
    accesses = misses = reads = seeks = read_blocks = 0
    head = None
    for requests in trace:
        ops = requests.op[requests.op <= Op.WRITE]
        for write, first, count in zip(
            *(each.tolist() for each in (ops, *requests.block_runs())), strict=True
        ):
            accesses, reads_before = accesses + count, reads
            for block in range(first, first + count):
                if block in cached:
                    cached.move_to_end(block)
                    continue
                misses += 1
                cached[block] = None
                if len(cached) > cache_blocks:
                    cached.popitem(last=False)
                if not write:
                    reads += block != head or reads == reads_before
                    seeks += block != head
                    read_blocks, head = read_blocks + 1, block + 1
    return misses / accesses, Reads(reads, seeks, read_blocks * BLOCK_BYTES)


def references_for(trace: Path, fraction: float) -> dict[str, float]:
    path = trace.with_name("reference.csv")
    rows = csv.DictReader(path.read_text().splitlines()) if path.exists() else ()
    return {
        row["algorithm"]: float(row["miss_ratio"])
        for row in rows
        if row["trace"] == name_of(trace) and float(row["cache_fraction"]) == fraction
    }


def cases_of(trace: Path) -> Iterator[Case]:
    distinct = len(np.unique(blocks_of(requests_of(trace))))
    for fraction in FRACTIONS:
        cache_blocks = int(distinct * fraction)
        miss_ratio, reads = plain_lru(requests_of(trace), cache_blocks)
        yield Case(
            trace, fraction, cache_blocks, {"LRU": miss_ratio} | references_for(trace, fraction), reads
        )


def setup_for(
    cache_blocks: int, policy: str, bucket_bytes: int = BUCKET_BYTES, readahead: Value = "auto"
) -> Setup:
    """Rounds down to whole buckets, so that no policy has more room than the reference had."""
    return Setup(
        cache_blocks * BLOCK_BYTES // bucket_bytes * bucket_bytes,
        bucket_bytes,
        device_settings={"sequential_cutoff": 0, "readahead": readahead},
        pool_settings={"cache_replacement_policy": policy},
    )


def measure(case: Case, policy: str, bucket_bytes: int = BUCKET_BYTES, readahead: Value = "auto") -> Counts:
    return replay(requests_of(case.trace), setup_for(case.cache_blocks, policy, bucket_bytes, readahead))


def copy_share(counts: Counts) -> float:
    return counts.cache_copied_bytes / max(counts.cache_stored_bytes, 1)


def print_table(title: str, rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print(f"\n{title}\n")
    for name, *cells in rows:
        print("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip())


def time_share(case: Case, counts: Counts, tariff: Tariff) -> float:
    """1 for a trace of writes alone."""
    return (counts.read_seconds(tariff) + 1e-9) / (tariff.seconds(*case.lru_reads) + 1e-9)


def print_times(cases: list[Case], results: dict[str, list[Counts]], device: str, tariff: Tariff) -> None:
    shares = [
        [time_share(*run, tariff) for run in zip(cases, runs, strict=True)] for runs in results.values()
    ]
    print_table(
        f"Time to read from {device}, as a share of plain LRU's.",
        [
            ["", *results],
            *([case.title, *(f"{each[at]:.3f}" for each in shares)] for at, case in enumerate(cases)),
            ["geometric mean", *(f"{statistics.geometric_mean(each):.3f}" for each in shares)],
            ["worst", *(f"{max(each):.3f}" for each in shares)],
        ],
    )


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
@click.option("--readahead", default="auto", show_default=True, metavar="SIZE", help="0 for none.")
@click.option("--jobs", default=os.cpu_count(), type=click.IntRange(1), help="Replays to run at once.")
def main(paths: tuple[Path, ...], policies: tuple[str, ...], bucket: str, readahead: str, jobs: int) -> None:
    traces = [each for path in paths or [TRACES] for each in ([path] if path.is_file() else traces_in(path))]
    if not traces:
        raise click.ClickException(
            "found no traces; name files or a folder (make hit-ratio ARGS=FOLDER), or set FUSECACHE_TRACES. "
            "docs/policies.md says where to get some"
        )
    policies = tuple(dict.fromkeys(policies or POLICIES))
    try:
        most_ahead = parse_value("readahead", DEVICE_TUNABLES["readahead"], readahead)[0]
        cases = [case for trace in traces for case in cases_of(trace)]
        runs = list(product(cases, policies, [parse_size(bucket)], [most_ahead]))
        with ProcessPoolExecutor(jobs) as workers:
            counts = list(workers.map(measure, *zip(*runs, strict=True)))
    except FusecacheError as error:
        raise click.ClickException(str(error)) from None
    results = {policy: counts[at :: len(policies)] for at, policy in enumerate(policies)}
    print_misses(cases, results)
    print_wear(cases, results)
    print_times(cases, results, "a network volume", NETWORK)
    print_times(cases, results, "a disk", DISK)


if __name__ == "__main__":
    main()
