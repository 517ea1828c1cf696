"""The choice of victims, and the memory for it, on pools larger than a test could fill."""

import numpy as np
import pytest

from fusecache.policy.registry import make_policy
from fusecache.tunables import POLICIES, PoolSettings
from tests.bench.policy_costs import full_index


def under(name, index):
    index.policy = make_policy(index, PoolSettings(cache_replacement_policy=name))
    while index.policy.learn():
        pass
    return index.policy


def take_all_victims(index):
    victims = []
    while (bucket := index.policy.victim()) >= 0:
        assert index.begin_emptying(bucket)
        victims.append(bucket)
    return victims


@pytest.mark.parametrize("bucket_shift", [2, 7, 12])
@pytest.mark.parametrize("name", POLICIES)
def test_each_clean_bucket_is_offered_once_and_no_other(name, bucket_shift):
    index = full_index(300, bucket_shift)
    index.bucket_dirty[::3] = 1
    under(name, index)
    index.bucket_pinned[::5] = 1  # which no hook reports
    index.bucket_busy[::7] = 1
    assert sorted(take_all_victims(index)) == [each for each in range(300) if each % 3 and each % 5]


@pytest.mark.parametrize("name", POLICIES)
def test_a_bucket_that_reclaim_puts_back_is_offered_again(name):
    index = full_index(50, 4)
    under(name, index)
    take_all_victims(index)
    index.end_emptying(17)
    assert take_all_victims(index) == [17]


def test_fifo_goes_by_the_order_of_opening():
    index = full_index(5000, 2)
    under("fifo", index)
    assert take_all_victims(index) == np.argsort(index.bucket_opened_at).tolist()


def test_lru_goes_by_saved_priority_and_then_by_age():
    index = full_index(5000, 2)
    under("lru", index)
    hottest = index.slot_heat.reshape(-1, 4).max(axis=1)
    assert take_all_victims(index) == np.lexsort((index.bucket_opened_at, hottest)).tolist()


@pytest.mark.parametrize(
    ("name", "most"), {"lru": 0.15, "fifo": 0.15, "random": 0.15, "smq": 15.5, "adaptive": 5.5}.items()
)
def test_a_policy_adds_few_bytes_to_each_block(name, most):
    assert under(name, full_index(2**14, 7)).memory_bytes <= most * 2**21
