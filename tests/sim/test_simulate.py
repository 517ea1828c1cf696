import json
import random
from itertools import islice

import numpy as np
import pytest

from fusecache.errors import FusecacheError
from fusecache.sim.loads import Load, parse_load
from fusecache.sim.schedule import in_pieces
from fusecache.sim.series import Stream
from fusecache.sim.traces.requests import Requests
from fusecache_cli import main as cli

KIB, MIB = 1 << 10, 1 << 20
FLOOD = ("--cache-size", "16M", "--load", "rw=randwrite bs=64k iodepth=4", "--seconds", "3")


@pytest.fixture
def simulate(capsys):
    def run(*arguments):
        assert cli.run(["simulate", "--json", *map(str, arguments)]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def trace(tmp_path):
    def write(rows):
        path = tmp_path / "trace.csv"
        path.write_text("time_us,op,offset,length\n" + "".join("{},{},{},{}\n".format(*row) for row in rows))
        return path

    return write


@pytest.mark.parametrize("timed", [(), ("--latency",)])
def test_each_block_touched_is_an_access_and_misses_once(simulate, trace, timed):
    requests = [("R", 0, 8192), ("R", 4095, 2), ("W", 8192, 4096), ("R", 4096, 12288), ("W", 512, 512)]
    rows = [(50_000 * at, *request) for at, request in enumerate(requests)]
    figures = simulate(
        trace(rows), "--cache-size=8M", "--set=writeback_running=0", "--set=readahead=0", *timed
    )
    assert (figures["block_accesses"], figures["block_misses"], figures["miss_ratio"]) == (9, 4, 4 / 9)
    assert (figures["backing_read_bytes"], figures["backing_write_bytes"]) == (3 * 4096, 0)
    assert (figures["backing_reads"], figures["backing_read_seeks"]) == (2, 2)
    assert figures["disk_read_seconds"] == pytest.approx(2 * 0.008 + 3 * 4096 / 150e6)
    assert figures["network_read_seconds"] == pytest.approx(2 * 0.002 + 3 * 4096 / 250e6)
    assert (figures["cache_stored_bytes"], figures["dirty_bytes"]) == (5 * 4096, 2 * 4096)
    assert figures["cache_write_bytes"] >= figures["cache_stored_bytes"]


@pytest.mark.parametrize(("blocks", "misses"), [(960, 960), (1100, 3300)])
def test_the_size_is_the_room_for_data(simulate, trace, blocks, misses):
    rows = [(0, "R", block * 8192, 4096) for _ in range(3) for block in range(blocks)]
    assert simulate(trace(rows), "--cache-size=4M", "--bucket=64k", "--policy=FIFO")["block_misses"] == misses


@pytest.mark.parametrize("timed", [(), ("--latency",)])
def test_a_gap_of_a_year_takes_no_time_and_drains_the_cache(simulate, trace, timed):
    rows = [(0, "W", 1 << 40, MIB), (365 * 86400 * 10**6, "R", 1 << 40, MIB)]
    figures = simulate(trace(rows), "--cache-size=16M", *timed)
    assert (figures["backing_write_bytes"], figures["dirty_bytes"], figures["miss_ratio"]) == (MIB, 0, 0.5)


def test_a_write_heavy_trace_is_never_sent_past_the_cache(simulate, trace):
    dice = random.Random(0)
    rows = [(0, "W", dice.randrange(10**6) * 8192, 4096) for _ in range(3000)]
    figures = simulate(trace(rows), "--cache-size=2M", "--bucket=16k", "--set=sequential_cutoff=0")
    assert figures["cache_stored_bytes"] == 3000 * 4096
    assert figures["dirty_bytes"] < 0.6 * 2 * MIB


def test_long_requests_are_cut_at_block_edges():
    columns = ([0, 1], [0, 0], [512, 7], [2 * MIB, 1])
    whole = Requests(*(np.array(each, np.uint8 if at == 1 else np.int64) for at, each in enumerate(columns)))
    (pieces,) = in_pieces([whole])
    assert pieces.offset.tolist() == [512, MIB, 2 * MIB, 7]
    assert pieces.length.tolist() == [MIB - 512, MIB, 512, 1]


def test_a_seed_repeats_a_run_and_another_does_not(simulate):
    first, again, other = (simulate(*FLOOD, "--seed", seed) for seed in (1, 1, 2))
    assert first == again != other


def test_uncached_random_reads_run_at_the_disks_speed(simulate):
    figures = simulate(
        "--cache-size=16M", "--disk-size=1T", "--disk-iops=200", "--load=randread", "--seconds=5"
    )
    (stream,) = figures["streams"]
    assert stream["requests"] == pytest.approx(1000, rel=0.05)
    assert stream["mean_latency_seconds"] == pytest.approx(0.005, rel=0.05)


def test_a_load_keeps_to_its_rate_and_its_time(simulate):
    load = "randwrite rate_iops=50 iodepth=4 startdelay=1 runtime=2s fsync=8"
    assert simulate("--cache-size=16M", "--load", load, "--seconds=5")["streams"][0]["requests"] in (100, 101)


def test_a_tunable_takes_effect(simulate):
    assert simulate(*FLOOD, "--set=writeback_throttle=0")["min_available_percent"] < 30
    assert simulate(*FLOOD)["min_available_percent"] >= 30


def test_a_plot_does_not_change_a_traces_figures(simulate, trace, tmp_path):
    arguments = (trace([(0, "R", 0, 4096)] * 3), "--cache-size=8M")
    assert simulate(*arguments, "--plot", tmp_path / "run.png") == simulate(*arguments)


def test_a_plot_is_drawn_whatever_the_name(simulate, tmp_path):
    simulate("--cache-size=16M", r"--load=randrw name=$\nope$", "--seconds=2", "--plot", tmp_path / "run.png")
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ((), 2, "TRACE or a --load"),
        (("/no/such/trace",), 1, "/no/such/trace"),
        (("--load=randread", "--cache-size=1M"), 1, "smaller --bucket"),
        (("--load=randread", "--cache-size=100T"), 1, "16 TiB"),
        (("--load=randread", "--bucket=100k"), 1, "power of two"),
        (("--load=randread", "--policy=best"), 2, "lru"),
        (("--load=randread", "--set=writeback_precent=1"), 2, "writeback_percent"),
        (("--load=randread size=1T",), 1, "--disk-size"),
        (("--load=randread", "--plot=/no/such/folder/a.png"), 1, "cannot write"),
        (("--load=randread", "--seconds=0"), 2, "--seconds"),
    ],
)
def test_bad_input_names_its_cause(capsys, arguments, status, words):
    assert cli.run(["simulate", "--cache-size=16M", *arguments]) == status
    assert words in capsys.readouterr().err


def test_a_load_is_described_in_fios_words():
    assert parse_load(
        "--rw=RandRW, bs = 64k,8k  iodepth=32,rwmixread=70 random_distribution=zipf:1.2"
    ) == Load("randrw", "randrw", 64 * KIB, 8 * KIB, depth=32, read_percent=70, zipf=1.2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("bs=4k", "pattern"),
        ("read iodeph=2", "iodepth"),
        ("read bs=0", "1M"),
        ("read rate_iops=nan", "number"),
    ],
)
def test_a_bad_load_is_refused(text, words):
    with pytest.raises(FusecacheError, match=words):
        parse_load(text)


def test_a_sequential_load_wraps_within_its_range():
    requests = Load(pattern="write", offset_bytes=MIB, size_bytes=8192).requests(2 * MIB, seed=0)
    assert [offset - MIB for _, offset, _ in islice(requests, 3)] == [0, 4096, 0]


def test_a_zipf_load_favours_a_few_places():
    offsets = [offset for _, offset, _ in islice(Load(zipf=1).requests(1023 * 4096, seed=0), 5000)]
    assert offsets.count(0) / 5000 == pytest.approx(1 / 10, abs=0.02)  # ln 2 / ln 1024


def test_percentiles_are_right_to_one_percent():
    stream = Stream("any")
    for milliseconds in range(1, 1001):
        stream.record(1, milliseconds / 1000)
    stream.end_row()
    assert [stream.percentile(each) for each in (50, 99, 100)] == pytest.approx([0.5, 0.99, 1], rel=0.011)
