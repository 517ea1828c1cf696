import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from fusecache.engine.ranges import Ranges


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.booleans(), st.integers(0, 30), st.integers(0, 10))))
def test_ranges_agree_with_a_set(steps):
    ranges, points = Ranges(), set()
    for adding, start, length in steps:
        (ranges.add if adding else ranges.remove)(start, length)
        (points.update if adding else points.difference_update)(range(start, start + length))
    assert [point for start, length in ranges for point in range(start, start + length)] == sorted(points)
    assert len(ranges) == len({point for point in points if point - 1 not in points})


def test_blocks_become_merged_ranges_that_end_with_the_image():
    assert list(Ranges.of_blocks(np.array([5, 1, 0, 1]), 5 * 4096 + 7)) == [(0, 8192), (20480, 7)]
