"""What each policy costs on a large, full pool: `python -m tests.bench.policy_costs`."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from fusecache.policy.registry import make_policy
from fusecache.store.index import Index
from fusecache.store.tail import TAIL_BYTES, Tail
from fusecache.tunables import POLICIES, PoolSettings

BLOCKS = 10**7
BUCKET_SHIFT = 7
VICTIMS = 2000


def full_index(buckets: int, bucket_shift: int) -> Index:
    """Closed buckets of clean blocks with any heat, as far as a policy can tell."""
    index = Index(bucket_shift, Tail(bytearray(TAIL_BYTES)))
    index.extend(buckets)
    dice = np.random.default_rng(0)
    index.slot_words[:] = np.arange(1, len(index.slot_words) + 1)
    index.slot_heat[:] = dice.integers(0, 256, len(index.slot_heat), np.uint8)
    index.bucket_live[:] = index.bucket_blocks
    index.bucket_opened_at[:] = dice.permutation(buckets)
    index.restock([slice(0, buckets)], [])
    return index


def cpu_seconds(work: Callable[[], object]) -> float:
    began = time.thread_time()
    work()
    return time.thread_time() - began


def take_victim(index: Index) -> None:
    index.begin_emptying(index.policy.victim())


def main() -> None:
    print(f"{BLOCKS:,} blocks in buckets of {4 << BUCKET_SHIFT} KiB")
    print("policy    bytes a block  start (ms)  victim (µs)  longest tick (ms)")
    for name in POLICIES:
        index = full_index(BLOCKS >> BUCKET_SHIFT, BUCKET_SHIFT)
        began = time.thread_time()
        index.policy = policy = make_policy(index, PoolSettings(cache_replacement_policy=name))
        while policy.learn():
            pass
        start = time.thread_time() - began
        victim = sum(cpu_seconds(partial(take_victim, index)) for _ in range(VICTIMS)) / VICTIMS
        tick = max(cpu_seconds(policy.tick) for _ in range(120))
        size = policy.memory_bytes / BLOCKS
        print(f"{name:9} {size:13.1f} {start * 1e3:11.0f} {victim * 1e6:12.1f} {tick * 1e3:18.2f}")


if __name__ == "__main__":
    main()
