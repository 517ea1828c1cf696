"""An exact LRU cache that owes nothing to the sampler: the standard library's."""

from functools import lru_cache

import numpy as np


def blocks_of(trace):
    """Every block accessed, in order."""
    blocks = []
    for requests in trace:
        first, count = requests.block_runs()
        blocks += (np.repeat(first - (np.cumsum(count) - count), count) + np.arange(count.sum())).tolist()
    return blocks


def lru_hit_ratio(blocks, cache_blocks):
    cache = lru_cache(maxsize=cache_blocks)(bool)
    for block in blocks:
        cache(block)
    return cache.cache_info().hits / len(blocks)
