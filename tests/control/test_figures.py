"""The statistics, against loads whose outcome is known."""

import re
import shutil

import pytest
import trio

from fusecache.control.stats import TICK_SECONDS, Counts, History
from fusecache.devices.core import Op
from fusecache.devices.timing import Latency
from fusecache.engine.image.warming import warm
from fusecache.engine.manage.register_backing import add_backing
from fusecache.sim.curve import Curve
from fusecache.tunables import POLICIES
from fusecache.units import human
from tests.control.shell import shell_on
from tests.mounts import require, run
from tests.rig import KIB, MIB, Rig, noise


async def miss_once_and_hit_three_times(image, offset=0):
    for _ in range(4):
        await image.read(offset, 8 * KIB)
        await trio.sleep(0.01)


def stats(shell, folder):
    return {name: shell.cat(f"{folder}/{name}") for name in shell.ls(folder)}


def fields(text):
    return dict(re.split(r":\t+", line) for line in text.splitlines())


async def test_stats_total_is_exact_at_once(autojump_clock):
    async with shell_on(Rig(), sequential_cutoff=MIB) as shell:
        image = shell.pool.images["data"]
        await miss_once_and_hit_three_times(image)
        await image.read(4 * MIB, MIB)
        await image.write(8 * MIB, bytes(MIB))
        expected = {
            "bypassed": "2.0M",
            "cache_bypass_hits": "0",
            "cache_bypass_misses": "1",
            "cache_hit_ratio": "75",
            "cache_hits": "3",
            "cache_miss_collisions": "0",
            "cache_misses": "1",
            "cache_readaheads": "0",
        }
        assert stats(shell, "data/stats_total") == stats(shell, "pool/stats_total") == expected
        assert [shell.cat(f"data/cache_{name}") for name in ("hits", "misses", "hit_ratio")] == [
            "3",
            "1",
            "75",
        ]
        device = shell.json("pool/status")["devices"][0]
        assert [device[f"{kind}_bytes"] for kind in ("hit", "miss", "bypass")] == [24 * KIB, 8 * KIB, MIB]
        assert Curve.parse(shell.cat("pool/hit_ratio_curve")).block_accesses >= 8


async def test_clear_stats_zeroes_its_own_total_and_nothing_else(autojump_clock):
    async with shell_on(Rig()) as shell:
        await miss_once_and_hit_three_times(shell.pool.images["data"])
        await shell.echo(1, "data/clear_stats")
        folders = ("data/stats_total", "data/stats_hour", "pool/stats_total")
        assert [shell.cat(f"{folder}/cache_hits") for folder in folders] == ["0", "3", "3"]
        assert shell.json("pool/status")["devices"][0]["hit_bytes"] == 24 * KIB
        await shell.echo(1, "pool/clear_stats")
        await shell.pool.images["data"].read(0, 4 * KIB)
        assert [shell.cat(f"{folder}/cache_hits") for folder in folders] == ["1", "4", "1"]


async def test_the_pool_sums_its_devices_and_keeps_the_counts_of_those_that_left(autojump_clock):
    rig = Rig()
    rig.add("/other", 4 * MIB)
    async with shell_on(rig) as shell:
        await shell.echo("/other", "register_dev")
        for image in shell.pool.images.values():
            await miss_once_and_hit_three_times(image)
        assert shell.cat("pool/stats_total/cache_hits") == "6"
        await shell.echo(1, "other/unregister")
        await shell.jobs_end()
        await shell.echo("/other", "register_dev")
        assert (shell.cat("pool/stats_total/cache_hits"), shell.cat("other/cache_hits")) == ("6", "0")


@pytest.mark.parametrize(("period", "seconds"), [("five_minute", 300), ("hour", 3600), ("day", 86400)])
def test_a_period_is_a_half_life(period, seconds):
    history, counts = History(Counts()), Counts(cache_hits=100_000)
    for _ in range(round(seconds / TICK_SECONDS)):
        history.tick(counts)
    assert history.over(period, counts).cache_hits == int(100_000 * (31 / 32) ** 22)
    assert history.over("total", counts) == counts


async def test_the_decay_runs_by_itself(autojump_clock):
    async with shell_on(Rig()) as shell:
        for _ in range(101):
            await shell.pool.images["data"].read(0, 4 * KIB)
            await trio.sleep(0.01)
        await trio.sleep(300)
        hits = [shell.cat(f"data/stats_{period}/cache_hits") for period in ("five_minute", "hour", "day")]
        assert hits == ["49", "96", "100"]


async def test_the_controllers_terms_follow_the_formula(autojump_clock):
    async with shell_on(Rig(), "writeback", sequential_cutoff=0, writeback_rate_p_term_inverse=400) as shell:
        await shell.pool.images["data"].write(0, noise(2 * MIB))
        await shell.echo(8, "data/writeback_rate")
        await trio.sleep(5.5)
        text = shell.cat("data/writeback_rate_debug")
        assert re.sub(r"\t[^\t\n]+", "\t", text) == (
            "rate:\t\t\ndirty:\t\t\ntarget:\t\t\nproportional:\t\nintegral:\t\nchange:\t\t\nnext io:\t"
        )
        terms, target = fields(text), 127 * 128 * 10 // 100
        assert terms["target"] == human(target * 512)
        assert terms["proportional"] == human((2 * MIB // 512 - target) // 400 * 512)
        assert terms["rate"] == shell.cat("data/writeback_rate") + "/sec"
        assert re.fullmatch(r"-?\d+ms", terms["next io"])

        await shell.echo("off", "data/writeback_running")
        terms = fields(shell.cat("data/writeback_rate_debug"))
        assert (terms["rate"], terms["proportional"], terms["dirty"]) == ("0.0k/sec", "0.0k", "1.9M")


async def test_a_flood_shows_in_the_throttles_figures(autojump_clock):
    async with shell_on(Rig(disk_timing=Latency(0.05)), "writeback", sequential_cutoff=0) as shell:
        assert fields(shell.cat("data/writeback_throttle_debug"))["throttled"] == "0"
        image = shell.pool.images["data"]
        for number in range(128):
            await image.write(number * 128 * KIB, bytes(64 * KIB))
            if image.throttle.paused_seconds > 0.01 and image.throttle.bandwidth and image.throttle.active:
                break
        shown = fields(shell.cat("data/writeback_throttle_debug"))
        assert shown["throttled"] == "1" and 0 <= float(shown["ratio"]) <= 2
        assert shown["bandwidth"] != "0.0k/sec" and shown["paused"] != "0ms"
        assert shell.json("pool/status")["devices"][0]["throttle"]["active"] is True


@pytest.mark.parametrize("policy", POLICIES)
async def test_priority_stats_count_buckets(autojump_clock, policy):
    async with shell_on(Rig(), "writeback", sequential_cutoff=0, writeback_running=0) as shell:
        await shell.echo(policy, "pool/cache_replacement_policy")
        image = shell.pool.images["data"]
        await image.write(0, noise(MIB))
        await warm(image, [(4 * MIB, 2 * MIB)])
        await trio.sleep(0.1)
        shown, log = fields(shell.cat("cache0/priority_stats")), shell.pool.store.index.log_buckets
        buckets = {"Unused": 127 - 48 - log, "Clean": 32, "Dirty": 16, "Metadata": log}
        assert {name: shown[name] for name in buckets} == {
            n: f"{100 * b // 127}%" for n, b in buckets.items()
        }
        assert shown["Sectors per Q"] == str(48 * 128 // 32)
        quantiles = [int(each) for each in shown["Quantiles"].strip("[]").split(" ")]
        assert len(quantiles) == 31 and quantiles == sorted(quantiles) and quantiles[0] >= 0
        assert shell.cat("pool/cache_available_percent") == str(100 - 100 * (16 + log) // 127)
        assert shell.cat("cache0/written") == "3.0M"


async def test_min_priority_is_that_of_the_coldest_bucket(autojump_clock):
    async with shell_on(Rig()) as shell:
        await shell.echo("lru", "pool/cache_replacement_policy")
        await shell.echo(1000, "pool/cache_priority_initial")
        await shell.pool.images["data"].read(0, 4 * KIB)
        await trio.sleep(0.1)
        assert shell.cat("cache0/min_priority") == "1000"


async def test_errors_are_counted_and_explained(autojump_clock):
    rig = Rig()
    async with shell_on(rig) as shell:
        await shell.pool.images["data"].write(MIB, bytes(4 * KIB))
        assert shell.cat("data/problems") == "none"
        fault = rig.disk.fail(Op.READ)
        with pytest.raises(OSError):
            await shell.pool.images["data"].read(0, 4 * KIB)
        assert shell.cat("data/io_errors") == str(fault.hits) != "0"
        assert "Input/output error" in shell.cat("data/problems")
        assert shell.json("pool/status")["problems"][0].startswith("data: ")
        await shell.echo(1, "cache0/clear_stats")
        assert shell.cat("cache0/written") == shell.cat("cache0/metadata_written") == "0.0k"


async def test_metrics_are_exact_and_pass_promtool(autojump_clock):
    require(shutil.which("promtool"), "needs promtool")
    rig = Rig()
    rig.add("/odd\n\udcff", 4 * MIB)
    async with shell_on(rig, "writeback") as shell:
        await add_backing(shell.pool, 'a "b" \\{é}', "/odd\n\udcff")
        await miss_once_and_hit_three_times(shell.pool.images["data"])
        await shell.pool.images["data"].write(MIB, bytes(1536))
        text = shell.cat("metrics") + "\n"
    result = run("promtool", "check", "metrics", input=text)
    assert result.stdout + result.stderr == ""
    assert set(text.splitlines()) >= {
        'fusecache_hit_bytes_total{device="data"} 24576',
        'fusecache_device_dirty_bytes{device="data"} 1536',
        'fusecache_request_duration_seconds_count{device="data",op="read"} 4',
        'fusecache_request_duration_seconds_bucket{device="data",op="write",le="+Inf"} 1',
        'fusecache_device_size_bytes{device="a \\"b\\" \\\\{é}"} 4194304',
    }
