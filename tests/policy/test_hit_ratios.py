"""Miss ratios through the engine, against an exact LRU of single blocks and against the best possible."""

import mmap
import os
import statistics
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from fusecache.sim.replay import replay
from fusecache.sim.tariffs import DISK, NETWORK
from fusecache.sim.traces.requests import Requests
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.tunables import POLICIES, PoolSettings
from tests.bench import hit_ratio
from tests.bench.hit_ratio import (
    TRACES,
    cases_of,
    copy_share,
    measure,
    plain_lru,
    setup_for,
    time_share,
    traces_in,
)
from tests.experiments.moving_hot_set import moving_hot_set
from tests.policy.loads import zipf

DEFAULT = PoolSettings().cache_replacement_policy
CAPACITY = 2048
COUNT = 25 * CAPACITY
STEPS = np.arange(COUNT)


def trace_of(blocks, writes=False):
    zeros = np.zeros(len(blocks), np.int64)
    return [Requests(zeros, (zeros + writes).astype(np.uint8), blocks * BLOCK_BYTES, zeros + BLOCK_BYTES)]


def recency(dice):
    """Each block is used again after a short delay, or never: what LRU is best at."""
    blocks, delays = STEPS.copy(), np.exp(dice.normal(6, 1.5, COUNT)).astype(int) + 1
    for at in np.flatnonzero((dice.random(COUNT) < 0.8) & (delays <= STEPS)):
        blocks[at] = blocks[at - delays[at]]
    return blocks


# Each with the most misses allowed, as a multiple of LRU's.
SHAPES = {
    "skewed": (lambda dice: zipf(COUNT, 20 * CAPACITY, 0.9), 0.92),
    "a loop": (lambda dice: STEPS % (2 * CAPACITY), 0.7),  # keeping half of it would give 0.52
    "scans": (lambda dice: np.where(STEPS // 4000 % 3, zipf(COUNT, 4 * CAPACITY, 1), 10**6 + STEPS), 0.95),
    "uniform": (lambda dice: dice.integers(0, 3 * CAPACITY, COUNT), 1.05),
    "recency": (recency, 1.05),
    "drifting": (lambda dice: (10**4 + STEPS // 8 + dice.normal(0, 600, COUNT)).astype(int), 1.05),
    "moving": (lambda dice: STEPS // 8000 * 10**4 + dice.integers(0, CAPACITY * 3 // 4, COUNT), 1.05),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_default_beats_lru_where_it_can_and_stays_close_elsewhere(shape):
    make, most = SHAPES[shape]
    blocks = make(np.random.default_rng(0))
    counts = replay(trace_of(blocks), setup_for(CAPACITY, DEFAULT))
    assert counts.miss_ratio <= most * plain_lru(trace_of(blocks), CAPACITY)[0]
    assert copy_share(counts) <= 0.5


@pytest.mark.parametrize("policy", POLICIES)
def test_a_replay_gives_the_same_counts_every_time(policy):
    trace = trace_of(zipf(8000, 8000, 0.7), STEPS[:8000] % 5 == 0)
    assert replay(trace, setup_for(1024, policy)) == replay(trace, setup_for(1024, policy))


@pytest.mark.long
def test_hit_counts_are_the_slowest_to_follow_a_moving_hot_set():
    results = {each: moving_hot_set(each, 512, 30, 25) for each in ("adaptive", "smq", "hit counts")}
    assert results["adaptive"].before > 0.9 and results["hit counts"].before > 0.9  # of 0.95 at best
    assert results["adaptive"].seconds_to_regain <= 20
    assert results["smq"].seconds_to_regain < results["hit counts"].seconds_to_regain


@pytest.mark.long
@pytest.mark.timeout(1200)
@pytest.mark.skipif(not traces_in(TRACES), reason="needs block traces: set FUSECACHE_TRACES")
def test_the_default_meets_its_bar_on_real_traces():
    runs = [(case, measure(case, DEFAULT)) for trace in traces_in(TRACES) for case in cases_of(trace)]
    relative = [counts.miss_ratio / case.references["LRU"] for case, counts in runs]
    assert statistics.geometric_mean(relative) <= 0.92
    assert max(relative) <= 1.05
    assert statistics.mean(copy_share(counts) for _, counts in runs) <= 0.5
    disk, network = ([time_share(*run, tariff) for run in runs] for tariff in (DISK, NETWORK))
    assert statistics.geometric_mean(disk) <= 0.5 and max(disk) <= 0.65
    assert statistics.geometric_mean(network) <= 0.35


def test_the_table_has_every_policy_beside_lru(tmp_path):
    rows = [f"0,R,{block * BLOCK_BYTES},{BLOCK_BYTES}" for block in range(6000) for _ in range(2)]
    (tmp_path / "twice.csv").write_text("\n".join(["time_us,op,offset,length", *rows]))
    result = CliRunner().invoke(hit_ratio.main, [str(tmp_path), "--jobs", "1"])
    header, row = (line.split() for line in result.output.splitlines()[3:5])
    table = dict(zip(header, row[2:], strict=True))
    assert list(table) == [*POLICIES, "LRU"]
    assert {table[name] for name in ("lru", "fifo", DEFAULT, "LRU")} == {"0.5000"}


def test_plain_lru_reads_each_run_of_a_requests_missing_blocks():
    first, count = np.array([[2, 0, 4, 7], [1, 5, 3, 1]]) * BLOCK_BYTES
    trace = [Requests(0 * first, np.zeros(4, np.uint8), first, count)]
    # It reads blocks 2, 0 to 1, 3 to 4, 5 to 6, and 7. The last two need no seek.
    assert plain_lru(trace, 100) == (0.8, (5, 3, 8 * BLOCK_BYTES))


def test_the_table_says_so_if_there_are_no_traces(tmp_path):
    (tmp_path / "results.csv").write_text("trace,cache_fraction,seconds\nweb,0.05,12\n")
    result = CliRunner().invoke(hit_ratio.main, [str(tmp_path)])
    assert result.exit_code == 1 and "found no traces" in result.output


def hit_ratio_on_a_mount(scratch, trace, setup):
    """Replays whole blocks, one request at a time with direct I/O. Returns the share of reads that hit."""
    cache = scratch.cache("cache", setup.cache_device_bytes(), "--bucket", setup.bucket_bytes)
    backing = scratch.backing(size=max(int((each.offset + each.length).max()) for each in trace) + (1 << 20))
    settings = [
        f"--set={name}={value}" for name, value in (setup.device_settings | setup.pool_settings).items()
    ]
    mount = scratch.mount("--cache", cache, "--backing", f"data={backing}", "--mode", "writeback", *settings)
    with open(os.open(mount.image(), os.O_RDWR | os.O_DIRECT), "r+b", buffering=0) as image:
        buffer = memoryview(mmap.mmap(-1, 1 << 20))
        for requests in trace:
            for write, first, count in zip(requests.op, *requests.block_runs(), strict=True):
                transfer = os.pwritev if write else os.preadv
                transfer(image.fileno(), [buffer[: count * BLOCK_BYTES]], first * BLOCK_BYTES)
    device = mount.device()
    return device["hit_bytes"] / (device["hit_bytes"] + device["miss_bytes"])


@pytest.mark.mount
def test_a_mount_gives_the_simulators_hit_ratio(scratch):
    writes = STEPS[:8000] % 7 == 0
    trace, setup = trace_of(zipf(8000, 8000, 0.8), writes), setup_for(1024, DEFAULT)
    # Paced writeback goes by the clock, so a slower machine would have more clean blocks to choose from.
    setup = replace(setup, device_settings=setup.device_settings | {"writeback_running": 0, "readahead": 0})
    simulated = 1 - replay(trace, setup).backing_read_bytes / BLOCK_BYTES / np.count_nonzero(~writes)
    assert hit_ratio_on_a_mount(scratch, trace, setup) == pytest.approx(simulated, abs=0.02)


@pytest.mark.long
@pytest.mark.mount
@pytest.mark.timeout(1200)
@pytest.mark.skipif(not (TRACES / "arc_p3.csv.xz").exists(), reason="needs arc_p3: set FUSECACHE_TRACES")
def test_a_mount_gives_the_simulators_hit_ratio_on_a_real_trace(scratch):
    case = list(cases_of(TRACES / "arc_p3.csv.xz"))[-1]
    real = hit_ratio_on_a_mount(
        scratch, hit_ratio.requests_of(case.trace), setup_for(case.cache_blocks, DEFAULT)
    )
    simulated = 1 - measure(case, DEFAULT).miss_ratio
    print(f"{case.title}: {real:.4f} on a mount, {simulated:.4f} simulated")
    assert real == pytest.approx(simulated, abs=0.02)
