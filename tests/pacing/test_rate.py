from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fusecache.pacing.rate import MAX_RATE, Reading, Terms, dirty_target, divide, fragment_gain, update
from fusecache.tunables import DeviceSettings

DEFAULTS = DeviceSettings()
GIB = 2**21  # sectors
quick = settings(max_examples=60, derandomize=True, deadline=None)
amounts = st.integers(0, 2**40)

# 1,000 buckets of 1,024 sectors hold 100 sectors each, which is half the target.
SPARSE = Reading(dirty=100_000, target=200_000, dirty_buckets=1000, bucket_sectors=1024)


@pytest.mark.parametrize(("dividend", "quotient"), [(79, 1), (-79, -1), (-39, 0), (-40, -1), (0, 0)])
def test_division_truncates_toward_zero(dividend, quotient):
    assert divide(dividend, 40) == quotient


def test_the_target_is_split_by_device_size():
    assert dirty_target(1_000_000, 10, 1, 1) == 100_000
    assert dirty_target(1_000_000, 10, 300, 400) == 75_000


def test_two_gib_over_target_drain_at_51_mib_a_second_plus_one():
    # 4,194,304 / 40 = 104,857.6 and 5 x 4,194,304 / 10,000 = 2,097.2
    assert update(0, Reading(12 * GIB, 10 * GIB), DEFAULTS) == Terms(106_954, 104_857, 2_097, 20_971_520)


def test_a_negative_error_unwinds_the_sum():
    # -1,001 / 40 = -25.03, and 1,000,000 - 5,005 = 994,995
    assert update(1_000_000, Reading(999, 2000), DEFAULTS) == Terms(74, -25, 99, 994_995)


def test_the_sum_goes_below_zero_once_and_stays():
    first = update(10, Reading(0, 5000), DEFAULTS)
    assert first == Terms(8, -125, -2, -24_990)
    assert update(first.error_sum, Reading(0, 5000), DEFAULTS) == first


@pytest.mark.parametrize(
    ("in_use", "gain"), [(50, 0), (51, 1), (57, 7), (58, 5), (64, 35), (65, 50), (70, 300)]
)
def test_the_fragmentation_term_steps_at_50_57_and_64(in_use, gain):
    terms = update(0, replace(SPARSE, in_use_percent=in_use), DEFAULTS)
    assert terms.proportional == (100 * gain if gain else -2500)


@pytest.mark.parametrize(("dirty", "proportional"), [(256_000, 256 * 50), (256_001, 1400)])
def test_fragmentation_counts_from_four_times_the_room(dirty, proportional):
    assert update(0, replace(SPARSE, dirty=dirty, in_use_percent=65), DEFAULTS).proportional == proportional


def test_the_fragmentation_term_can_be_switched_off():
    off = DeviceSettings(writeback_consider_fragment=0)
    assert update(0, replace(SPARSE, in_use_percent=69), off).rate == 8


def test_the_fragmentation_term_never_lowers_the_rate():
    assert update(0, replace(SPARSE, target=0, in_use_percent=51), DEFAULTS).proportional == 2500


def test_a_device_without_dirty_data_has_no_fragmentation():
    assert update(0, Reading(0, 4000, in_use_percent=69), DEFAULTS).proportional == -100


@quick
@given(st.integers(-(2**50), 2**60), amounts, amounts, st.integers(0, 100), st.integers(1, 2**20))
def test_the_rate_stays_within_its_bounds(error_sum, dirty, target, in_use, buckets):
    assert 8 <= update(error_sum, Reading(dirty, target, True, in_use, buckets), DEFAULTS).rate <= MAX_RATE


@quick
@given(amounts, amounts, amounts, amounts)
def test_more_dirty_data_never_drains_slower(error_sum, dirty, more, target):
    before = update(error_sum, Reading(dirty, target), DEFAULTS)
    assert update(error_sum, Reading(dirty + more, target), DEFAULTS).rate >= before.rate


@quick
@given(st.sampled_from([(51, 57), (58, 64), (65, 100)]), st.tuples(*[st.integers(1, 5000)] * 3))
def test_the_gain_rises_within_each_band(band, terms):
    low, mid, high = terms
    tuned = DeviceSettings(
        writeback_rate_fp_term_low=low, writeback_rate_fp_term_mid=mid, writeback_rate_fp_term_high=high
    )
    gains = [fragment_gain(in_use, tuned) for in_use in range(band[0], band[1] + 1)]
    assert gains == sorted(set(gains))


@quick
@given(amounts, st.lists(amounts, max_size=30), amounts)
def test_the_sum_never_grows_while_the_device_is_behind(error_sum, history, target):
    for dirty in history:
        after = update(error_sum, Reading(dirty, target, keeping_up=False), DEFAULTS).error_sum
        assert after <= error_sum
        error_sum = after
