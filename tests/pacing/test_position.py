import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fusecache.pacing.position import Levels, device_line, pool_line, position_ratio

LEVELS = Levels(background=40, limit=70)
quick = settings(max_examples=60, derandomize=True, deadline=None)
percents = st.floats(0, 100)
shares = st.floats(0, 1)


def test_the_default_levels():
    assert (LEVELS.freerun, LEVELS.setpoint) == (55, 62.5)


@pytest.mark.parametrize(("dirty", "ratio"), [(55, 2), (58.75, 1.125), (62.5, 1), (66.25, 0.875), (70, 0)])
def test_the_pool_line_is_a_cubic(dirty, ratio):
    assert pool_line(LEVELS, dirty) == pytest.approx(ratio)


@pytest.mark.parametrize(("own", "ratio"), [(62.5, 1), (63.5, 0.875), (60.5, 1.25), (68.5, 0.25), (99, 0.25)])
def test_a_lone_device_spans_eight_seconds_of_its_bandwidth(own, ratio):
    assert device_line(LEVELS, own, share=1, drained_per_second=1) == pytest.approx(ratio)


def test_a_device_with_a_fifth_of_the_writeback():
    # Its setpoint is 12.5, and its span (70 - 14 + 8 x 0.5) / 5 = 12.
    assert device_line(LEVELS, 18.5, 0.2, 0.5) == pytest.approx(0.5)
    assert position_ratio(LEVELS, 66.25, 18.5, 0.2, 0.5) == pytest.approx(0.4375)


def test_a_device_that_wrote_nothing_back_still_has_a_share():
    assert device_line(LEVELS, 62.5 / 256, 0, 0) == pytest.approx(1)


@quick
@given(percents, percents, percents, percents, shares, percents)
def test_the_ratio_is_between_0_and_2_whatever_the_cutoffs(background, limit, dirty, own, share, drained):
    assert 0 <= position_ratio(Levels(round(background), round(limit)), dirty, own, share, drained) <= 2


@quick
@given(percents, percents, percents, percents, shares, percents)
def test_more_dirty_data_never_allows_more(dirty, more, own, own_more, share, drained):
    before = position_ratio(LEVELS, dirty, own, share, drained)
    assert position_ratio(LEVELS, dirty + more, own + own_more, share, drained) <= before


def test_a_device_far_under_its_share_cannot_outweigh_the_pool_near_the_limit():
    assert position_ratio(LEVELS, 62.5, 30, 1, 0.1) == 2
    assert position_ratio(LEVELS, 66.25, 30, 1, 0.1) == pytest.approx(0.875 * 1.2)
