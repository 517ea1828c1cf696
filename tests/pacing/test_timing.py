import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fusecache.pacing.bandwidth import Bandwidth, Recent
from fusecache.pacing.depth import Depth
from fusecache.pacing.pacer import Pacer
from fusecache.pacing.sharing import FairShare


def test_a_write_puts_the_next_off_by_its_size():
    pacer = Pacer(10.0, 1000)
    pacer.spend(10.0, 500)
    pacer.spend(10.1, 8000)
    assert pacer.delay(10.5) == pytest.approx(8.0)


def test_a_late_writer_catches_up_by_two_seconds_at_most():
    pacer = Pacer(0.0, 1000)
    pacer.spend(60.0, 3000)
    assert pacer.delay(60.0) == pytest.approx(1.0)


def test_keeping_up_means_within_a_millisecond():
    pacer = Pacer(0.0, 1000)
    assert pacer.keeping_up(0.0009)
    assert not pacer.keeping_up(0.0011)


def test_a_new_rate_applies_to_what_is_still_owed():
    pacer = Pacer(0.0, 100)
    pacer.spend(0.0, 10_000)
    pacer.set_rate(50.0, 5000)
    assert pacer.delay(50.0) == pytest.approx(1.0)


def measure(bandwidth, bytes_per_second, seconds):
    for _ in range(round(seconds * 100)):
        bandwidth.record(bytes_per_second / 100, 0.01)
    return bandwidth.bytes_per_second


def test_a_fifth_of_a_second_of_samples_outweighs_the_guess():
    assert measure(Bandwidth(), 100e6, 0.2) == pytest.approx(100e6, rel=0.02)


def test_the_bandwidth_follows_a_change_with_a_time_constant_of_three_seconds():
    bandwidth = Bandwidth()
    measure(bandwidth, 100e6, 30)
    assert measure(bandwidth, 10e6, 3) == pytest.approx(10e6 + 90e6 / math.e, rel=0.001)


def waiting(bytes_per_second, sizes):
    share = FairShare()
    share.bytes_per_second = bytes_per_second
    for ticket, size in enumerate(sizes):
        share.join(ticket, size)
    return share


def test_a_small_write_overtakes_large_ones():
    share = waiting(1000, [1600, 1600, 1600, 100])
    assert share.next_release() == pytest.approx(0.4)
    assert share.advance(0.39) == []
    assert share.advance(0.4) == [3]
    assert share.next_release() == pytest.approx(4.9)


def test_a_write_that_leaves_gives_up_its_share():
    share = waiting(1000, [1000, 1000])
    share.advance(1.0)
    share.leave(0)
    assert share.next_release() == pytest.approx(1.5)


def test_nothing_is_released_at_a_rate_of_zero():
    share = waiting(0, [4096])
    assert share.advance(1e6) == []
    assert share.next_release() == math.inf


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.integers(512, 2**20), min_size=1, max_size=20))
def test_waiting_writes_get_exactly_the_rate_and_leave_in_order_of_size(sizes):
    share, order = waiting(1e6, sizes), []
    while len(share):
        now = share.next_release()
        order += share.advance(now)
    assert now == pytest.approx(sum(sizes) / 1e6, rel=1e-3)
    assert [sizes[ticket] for ticket in order] == sorted(sizes)


def test_what_a_late_timer_leaves_unused_is_kept_for_five_milliseconds():
    share = waiting(1e6, [1000])
    assert share.advance(1.0) == [0]
    share.join(1, 6000)
    assert share.advance(1.0) == []
    assert share.next_release() == pytest.approx(1.001)


def test_recent_writeback_is_a_rate_that_fades():
    recent = Recent()
    for tick in range(3000):
        recent.add(tick / 100, 10)
    assert recent.bytes_per_second(30) == pytest.approx(1000, rel=0.01)
    assert recent.bytes_per_second(33) == pytest.approx(1000 / math.e, rel=0.01)


@pytest.mark.parametrize(("loaded", "idle_limit", "busy_limit"), [(0.08, 1, 6), (0.01, 9, 49)])
def test_a_device_is_given_as_many_writes_as_it_does_side_by_side(loaded, idle_limit, busy_limit):
    # One write alone takes 10 ms. Eight take 80 ms each with one head, and 10 ms on an array.
    depth = Depth()
    depth.record(0.01, 1)
    for _ in range(200):
        depth.record(loaded, 8)
    assert (depth.limit(0), depth.limit(0.05)) == (idle_limit, busy_limit)


def test_a_fall_of_the_rate_puts_the_next_write_off_by_little():
    pacer = Pacer(0.0, 1e6)
    pacer.spend(0.0, 250_000)
    pacer.set_rate(0.0, 4096)
    assert pacer.delay(0.0) == 2.5
