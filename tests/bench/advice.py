"""How good the curve of `fusecache advise` is, and what reading a trace and sampling it cost."""

import time
from pathlib import Path

import click
import numpy as np

from fusecache.policy.shards import LIVE_RATE, Sampler
from fusecache.sim.curve import Curve
from fusecache.sim.replay import replay
from fusecache.sim.traces.reader import read_trace
from fusecache.sim.traces.requests import Requests
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.tunables import PoolSettings
from tests.bench.hit_ratio import (
    TRACES,
    blocks_of,
    name_of,
    plain_lru,
    print_table,
    requests_of,
    setup_for,
    traces_in,
)

FRACTIONS = np.arange(1, 21) / 20  # of a trace's distinct blocks
POLICY_STEPS = [0, 3, 9, 15]


def sampled_curve(trace: list[Requests], rate: float) -> Curve:
    sampler = Sampler(rate)
    for requests in trace:
        sampler.access_runs(*requests.block_runs())
    return Curve.of(sampler)


def accuracy(path: Path) -> tuple[list[str], list[str]]:
    """The sampler's errors, and the default policy's lead over the curve that `advise` shows."""
    trace = requests_of(path)
    blocks = blocks_of(trace)
    sizes = (len(np.unique(blocks)) * FRACTIONS).astype(int).tolist()
    exact = np.array([1 - plain_lru(trace, size)[0] for size in sizes])
    advised, live = (
        np.array([curve.hit_ratio(size * BLOCK_BYTES) for size in sizes])
        for curve in (sampled_curve(trace, 1), sampled_curve(trace, LIVE_RATE))
    )
    errors = [
        f"{summary(abs(each - exact)):.4f}" for each in (advised, live) for summary in (np.mean, np.max)
    ]
    policy = PoolSettings().cache_replacement_policy
    leads = [1 - replay(trace, setup_for(sizes[at], policy)).miss_ratio - advised[at] for at in POLICY_STEPS]
    return [name_of(path), *errors], [name_of(path), *(f"{lead:+.3f}" for lead in leads)]


def cost(path: Path) -> list[str]:
    began = time.process_time()
    trace = list(read_trace(path))
    parse_seconds = time.process_time() - began
    runs, sampler = [requests.block_runs() for requests in trace], Sampler()
    began = time.process_time()
    for run in runs:
        sampler.access_runs(*run)
    sample_ns = (time.process_time() - began) * 1e9 / sampler.accesses
    lines = sum(len(requests.op) for requests in trace)
    return [name_of(path), f"{parse_seconds:.2f}", f"{lines / parse_seconds:,.0f}", f"{sample_ns:.1f}"]


@click.command(help=__doc__)
@click.argument("folder", default=TRACES, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--cost-only", is_flag=True, help="Leave out the slow comparison with an exact curve.")
def main(folder: Path, cost_only: bool) -> None:
    if not (paths := traces_in(folder)):
        raise click.ClickException(f"{folder} has no traces named *.csv*")
    header = ["", "seconds to parse", "lines a second", "ns to sample an access"]
    print_table("Cost, with the sampler as a mount runs it.", [header, *map(cost, paths)])
    if cost_only:
        return
    errors, leads = zip(*map(accuracy, paths), strict=True)
    print_table(
        "Absolute error against exact LRU, at 20 sizes from 5% to 100% of the distinct blocks.",
        [["", "trace: mean", "worst", "mount: mean", "worst"], *errors],
    )
    print_table(
        "The default policy's hit ratio, less the advised curve's.",
        [["", *(f"{FRACTIONS[at]:.0%}" for at in POLICY_STEPS)], *leads],
    )


if __name__ == "__main__":
    main()
