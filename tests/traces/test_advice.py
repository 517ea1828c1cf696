import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fusecache.policy.shards import LIVE_RATE, Sampler
from fusecache.sim.advice import Advice
from fusecache.sim.curve import Curve, Point
from fusecache.sim.traces.reader import read_trace
from tests.traces.exact import lru_hit_ratio

MIB = 1 << 20
TRACES = Path(os.environ.get("FUSECACHE_TRACES", Path(__file__).parents[3] / "shared" / "traces"))


def sampled(blocks, rate):
    sampler = Sampler(rate)
    sampler.access_runs(np.asarray(blocks), np.ones(len(blocks), np.int64))
    return sampler


def test_a_trace_that_fits_the_sample_is_measured_exactly():
    blocks = (np.random.default_rng(1).zipf(1.2, 150_000) % 3000).tolist()
    curve = sampled(blocks, 1).curve()
    for size, ratio in curve[:3] + curve[::23] + curve[-1:]:
        assert ratio == pytest.approx(lru_hit_ratio(blocks, size))


WORKLOADS = {
    "skewed": lambda rng: (rng.random(400_000) ** 4 * 150_000).astype(np.int64),
    "strided": lambda rng: rng.integers(0, 60_000, 300_000) * 256,
    "two devices": lambda rng: rng.integers(0, 30_000, 300_000) | rng.integers(0, 2, 300_000) << 40,
    "a hot block": lambda rng: rng.integers(0, 60_000, 400_000) * (rng.random(400_000) < 0.5),
}


@pytest.mark.parametrize("rate", [1, LIVE_RATE])
@pytest.mark.parametrize("workload", WORKLOADS)
@pytest.mark.long
def test_a_sampled_curve_stays_near_the_exact_one(workload, rate):
    blocks = WORKLOADS[workload](np.random.default_rng(2)).tolist()
    curve, distinct = Curve.of(sampled(blocks, rate)), len(set(blocks))
    assert curve.sampling_rate < 1 and curve.distinct_bytes == pytest.approx(distinct * 4096, rel=0.03)
    for size in distinct // 20, distinct // 3, distinct:
        assert curve.hit_ratio(size * 4096) == pytest.approx(lru_hit_ratio(blocks, size), abs=0.02)


def test_a_loop_over_40_gib_is_found_in_under_a_mebibyte():
    sampler, blocks = Sampler(), 10 * MIB
    sampler.access_runs(np.zeros(3, np.int64), np.full(3, blocks))
    curve = Curve.of(sampler)
    assert curve.hit_ratio(38 << 30) < 0.01
    assert curve.hit_ratio(42 << 30) == pytest.approx(2 / 3, abs=0.01)
    assert sys.getsizeof(sampler) < MIB


@pytest.mark.parametrize("seed", range(5))
def test_a_few_seeks_that_the_sample_lacks_do_not_pass_for_time_saved(seed):
    sampler, starts = Sampler(), np.random.default_rng(seed).integers(0, 10**9, (20, 1))
    sampler.access_runs((starts + np.arange(1000)).ravel(), np.ones(20_000, np.int64))
    assert Advice(Curve.of(sampler), Curve.of(sampler, by_time=True)).best_time_saved < 0.02


def test_a_cleared_sampler_is_like_a_new_one():
    sampler = sampled(range(100_000), 1)
    sampler.clear()
    assert Curve.of(sampler) == Curve(0, 0, 1, [])
    sampler.access_runs(np.array([5, 5]), np.array([2, 2]))
    assert sampler.curve() == [(2, 0.5)]


def test_a_curve_survives_its_control_file():
    curve = Curve(7, 8192, 0.25, [Point(4096, 0.125), Point(8192, 0.5)])
    assert Curve.parse(curve.text()) == curve


def advice(ratios, capacity=None):
    points = [Point(size * MIB, ratio) for size, ratio in ratios.items()]
    curve = Curve(10**6, 0, 1, points)
    return Advice(curve, curve, capacity)


def test_the_advised_size_is_within_a_tenth_of_the_best_access_time():
    # In hits, a mean access takes 10.9, 2.19, 2.09 and 1.99.
    ratios = {10: 0.9, 20: 0.988, 40: 0.989, 80: 0.99}
    assert advice(ratios).size_bytes == 20 * MIB
    assert advice(ratios | {20: 0.987}).size_bytes == 40 * MIB
    assert advice(ratios, 10 * MIB).sentence() == (
        "A cache of 20 MiB is worth buying: 98.8% of accesses would hit, and no size gives more than 99.0%; "
        "the present 10 MiB gives 90.0%."
    )
    assert advice(ratios, 30 * MIB).sentence().endswith("the present 30 MiB is enough.")


def test_no_cache_is_advised_where_little_is_used_twice():
    assert advice({10: 0.01, 20: 0.05}).sentence().startswith("No cache is worth buying")
    assert advice({}).sentence().startswith("Too little has been read or written")


def advise(*args, text):
    command = [sys.executable, "-m", "fusecache_cli", "advise", *map(str, args)]
    return subprocess.run(command, input=text, capture_output=True, text=True, timeout=100)


LOOP = "op,offset,length\n" + f"R,0,{30 * MIB}\n" * 10


def test_advise_reads_standard_input_and_ends_in_a_sentence():
    last_line = advise("-", text=LOOP).stdout.splitlines()[-1]
    assert (
        last_line == "A cache of 30 MiB is worth buying: 90.0% of accesses would hit, and no size gives more."
    )


def test_advise_gives_json_and_a_plot(tmp_path):
    figures = json.loads(advise("/dev/stdin", "--json", "--plot", tmp_path / "c.png", text=LOOP).stdout)
    assert (figures["block_accesses"], figures["advised_bytes"]) == (76_800, 30 * MIB)
    assert figures["curve"][-1] == {"cache_bytes": 30 * MIB, "hit_ratio": 0.9}
    assert figures["time_saved_curve"][-1] == {"cache_bytes": 30 * MIB, "time_saved": 0.9}
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")


def test_room_is_advised_for_the_hits_that_save_seeks_and_not_for_those_in_a_stream():
    rng, rows = np.random.default_rng(0), ["op,offset,length\n"]
    for step in range(300):  # two rounds of a backup, beside scattered reads that never quite repeat
        rows.append(f"R,{step % 150 * MIB},{MIB}\n")
        blocks = [*rng.integers(0, 200, 40), *rng.integers(0, 10**8, 10)]
        rows += [f"R,{(1 << 30) + block * 16384},4096\n" for block in blocks]
    figures = json.loads(advise("-", "--json", text="".join(rows)).stdout)
    assert figures["advised_bytes"] < 50 * MIB  # the backup would need 200
    assert figures["advised_hit_ratio"] < 0.15 and figures["best_hit_ratio"] > 0.5
    seek, megabyte = 0.008, MIB / 150e6
    saved = ((300 * 40 - 200) * seek + 150 * megabyte) / (300 * 50 * seek + 300 * megabyte)
    assert figures["best_time_saved"] == pytest.approx(saved, abs=0.02)


def test_advise_explains_a_bad_source(tmp_path):
    broken = advise("-", text=LOOP + "R,x,1\n")
    assert broken.returncode == 1
    assert broken.stderr == "fusecache: standard input, line 12: the offset 'x' is not a number\n"
    assert "is not a fusecache mount" in advise(tmp_path, text="").stderr


@pytest.mark.parametrize("name", ["arc_oltp", "arc_p3", "cloudphysics_vm", "cloudphysics_w106"])
def test_public_traces_give_the_published_lru_figures(name):
    if not (TRACES / "reference.csv").exists():
        pytest.skip(f"the public traces are not in {TRACES}")
    curve = Advice.of(read_trace(TRACES / f"{name}.csv.xz")).curve
    rows = csv.DictReader((TRACES / "reference.csv").read_text().splitlines())
    rows = [row for row in rows if (row["trace"], row["algorithm"]) == (name, "LRU")]
    assert len(rows) == 2
    for row in rows:
        assert curve.block_accesses == int(row["block_accesses"])
        misses = 1 - curve.hit_ratio(int(row["cache_blocks"]) * 4096)
        assert misses == pytest.approx(float(row["miss_ratio"]), abs=0.02)
