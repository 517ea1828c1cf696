"""What read-ahead gains and costs on loads of known shape, against none."""

import numpy as np
import pytest

from fusecache.policy.readcost import ReadCost
from fusecache.sim.loads import parse_load
from fusecache.sim.replay import replay
from fusecache.sim.setup import Setup
from fusecache.sim.tariffs import DISK, NETWORK
from fusecache.sim.timed import DiskModel, run_loads
from fusecache.sim.traces.requests import Requests
from fusecache.store.geometry import BLOCK_BYTES

MIB = 1 << 20
COUNT = 12_000
STEPS = np.arange(COUNT)
FAR = 10**8  # blocks


def streams(dice, count):
    return STEPS % count * 10**6 + STEPS // count * 8


def files(dice):
    """Folders of 40 small files, each read in any order."""
    within = np.concatenate([dice.permutation(40) for _ in range(COUNT // 40)])
    return dice.integers(0, 2**15, COUNT // 40).repeat(40) + within * 2


# The first block of each read, its blocks, and the most time allowed as a share of that with no read-ahead.
LOADS = {
    "uniform": (lambda dice: dice.integers(0, FAR, COUNT), 1, 1.01),
    "uniform over a small disk": (lambda dice: dice.integers(0, 2**16, COUNT), 1, 1.05),
    "large and uniform": (lambda dice: dice.integers(0, 2**14, COUNT // 4) * 16, 16, 1.05),
    "long strides": (lambda dice: STEPS * 700, 1, 1.01),
    "short strides": (lambda dice: STEPS * 8, 1, 0.15),
    "backwards": (lambda dice: FAR - STEPS * 2, 2, 0.1),
    "small files": (files, 2, 0.15),
    "4 streams": (lambda dice: streams(dice, 4), 8, 0.1),
    "48 streams": (lambda dice: streams(dice, 48), 8, 0.25),
    "200 streams": (lambda dice: streams(dice, 200), 8, 0.5),
    "a stream among random reads": (
        lambda dice: np.where(STEPS % 2, STEPS // 2, dice.integers(0, FAR, COUNT)),
        1,
        0.55,
    ),
}


def setup_with(readahead):
    return Setup(16 * MIB, device_settings={"readahead": readahead, "sequential_cutoff": 0})


@pytest.mark.parametrize("load", LOADS)
def test_it_gains_where_it_can_and_costs_next_to_nothing_elsewhere(load):
    make, blocks, most = LOADS[load]
    first = make(np.random.default_rng(0))
    zeros = np.zeros_like(first)
    trace = [Requests(zeros, zeros.astype(np.uint8), first * BLOCK_BYTES, zeros + blocks * BLOCK_BYTES)]
    none, auto = (replay(trace, setup_with(each)) for each in (0, "auto"))
    assert max(auto.read_seconds(each) / none.read_seconds(each) for each in (DISK, NETWORK)) <= most
    assert (auto.block_misses, auto.cache_stored_bytes) == (none.block_misses, none.cache_stored_bytes)


@pytest.mark.parametrize("depth", [1, 16])
def test_a_quick_device_loses_next_to_nothing(depth):
    load, disk = (
        parse_load(f"randread size=64M iodepth={depth} runtime=0.05"),
        DiskModel(1 << 30, 20_000, 500e6),
    )
    none, auto = (run_loads([load], setup_with(each), [disk], 1).counts for each in (0, "auto"))
    assert auto.block_accesses >= 0.97 * none.block_accesses


@pytest.mark.parametrize(
    ("seconds", "bytes_per_second", "blocks"),
    [(0.002, 100e6, 49), (0.001, 20e6, 5), (0.008, 150e6, 128), (50e-6, 500e6, 0), (50e-6, 5e9, 0)],
)
def test_the_fixed_cost_of_a_read_is_learnt_from_noisy_latencies(seconds, bytes_per_second, blocks):
    cost, dice = ReadCost(), np.random.default_rng(0)
    for length in dice.choice([1, 1, 8, 64], 500):
        latency = seconds * dice.uniform(0.5, 1.5) + length * BLOCK_BYTES / bytes_per_second
        cost.note(length, latency, transfers=1, continued=False)
    assert cost.fixed_blocks == pytest.approx(blocks, rel=0.15)


def test_a_very_slow_link_is_not_held_up_for_long():
    cost = ReadCost()
    for _ in range(10):
        cost.note(
            cost.most_blocks, 0.01 + cost.most_blocks * BLOCK_BYTES / 200e3, transfers=1, continued=True
        )
    assert 0 < cost.most_blocks * BLOCK_BYTES / 200e3 < 1


def test_a_scan_after_a_deep_queue_is_judged_by_its_own_latency():
    cost = ReadCost()
    for _ in range(100):
        cost.note(64, 0.002, transfers=64, continued=False)
    assert cost.fixed_blocks == 0
    cost.note(1, 0.002, transfers=1, continued=True)
    assert cost.fixed_blocks > 100
