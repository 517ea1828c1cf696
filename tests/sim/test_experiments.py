"""Short forms of the experiments. What is expected comes from the equations and our targets."""

import numpy as np
import pytest

from fusecache.pacing.rate import update
from tests.experiments.flood import GIB, MIB, RANGE, flood
from tests.experiments.fragmentation import FRAGMENTING, LOADS, fragment
from tests.experiments.neighbours import neighbours
from tests.experiments.sorted_drain import gain
from tests.experiments.steady_load import STALL_SECONDS, OldController, steady_load


def test_a_steady_load_overshoots_once_and_settles_as_the_equations_say():
    result, seconds = steady_load(update, 400), np.arange(1, 401)
    # The roots of s^2 + s / 40 + 1 / 10000 are -1/200 and -1/50.
    expected = 200 / 3 * (np.exp(-seconds / 200) - np.exp(-seconds / 50))
    assert np.abs(result.excess - expected).max() < 3
    assert len(result.turning_points) == 1


def test_the_old_controller_swings_with_a_period_of_eight_minutes():
    peak, trough = steady_load(OldController(), 420).turning_points
    assert 2 * (trough - peak) == pytest.approx(2 * np.pi * 6000**0.5, rel=0.1)


def test_the_integral_does_not_wind_up_during_a_stall():
    result = steady_load(update, 60 + STALL_SECONDS, stall_at=60)
    assert result.excess[-1] > STALL_SECONDS
    assert 0 < result.integral[-1] == result.integral[65]


@pytest.mark.long
def test_thinly_spread_dirty_data_fills_the_pool_unless_the_term_or_packing_is_on():
    neither, term, packing = (
        fragment(FRAGMENTING, remedy, 32 * MIB, seconds=40)
        for remedy in ("neither", "term", "term and packing")
    )
    assert neither.available < 31 and neither.dirty < 15
    assert term.available > 33
    assert term.highest_rate < 5000
    assert packing.timeline.most_in_use < 50


def test_read_fills_do_not_spread_dirty_data():
    result = fragment(LOADS["published, depth 1"], "neither", 32 * MIB, seconds=8)
    metadata = 11  # percent of so small a pool
    assert 100 - result.available < 1.3 * result.dirty + metadata


def check_flood(cache_bytes, iops, settle, seconds):
    off, on = (flood(cache_bytes, iops, throttle, settle, seconds) for throttle in (False, True))
    assert off.most_in_use > 70 > on.most_in_use
    assert on.in_use == pytest.approx(62.5, abs=3)
    assert on.swing < 0.125
    assert on.bytes_per_second >= off.bytes_per_second
    assert on.longest_wait < 0.25
    assert on.light_p99 < off.light_p99 / 5


@pytest.mark.parametrize(("iops", "seconds"), [(50, 8), (300, 2)])
@pytest.mark.long
def test_a_flood_meets_no_cliff(iops, seconds):
    check_flood(64 * MIB, iops, settle=2, seconds=seconds)


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize(("cache_bytes", "iops"), RANGE)
def test_a_flood_meets_no_cliff_on_any_cache_or_disk(cache_bytes, iops):
    check_flood(cache_bytes, iops, *((30, 30) if iops < 1000 else (5, 5)))


@pytest.mark.long
def test_a_fast_device_keeps_its_speed_beside_a_slow_one():
    result = neighbours(64 * MIB, 100, seconds=8)
    assert result.kept > 0.8
    assert result.together.most_in_use < 70


def test_a_sorted_drain_is_over_twice_as_fast_as_random_writes():
    # 400 sorted seeks take about 3.6 ms each, and random ones 10.
    assert gain(400, 4096, 100 * GIB) == pytest.approx(10 / 3.6, rel=0.1)
