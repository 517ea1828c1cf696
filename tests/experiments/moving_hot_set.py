"""Experiment 6: the hot set moves. How soon does each policy have its hit ratio back?

A cache of 16 MiB lies before a disk of 100 IOPS. One reader asks for up to 200 blocks a second: 95% of them
from a hot set of 12 MiB in extents of 256 KiB, the rest from anywhere in 2 GiB. Real caches are a thousand
times larger, and take that much longer.
"""

import math
import random
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import trio

from fusecache.devices.core import Op
from fusecache.policy.counting import HitCounts
from fusecache.policy.ranked import RankedPolicy
from fusecache.policy.registry import make_policy
from fusecache.sim.plots import draw, new_figure, save_figure
from fusecache.sim.series import Floats
from fusecache.sim.setup import Setup
from fusecache.sim.timed import DiskModel, simulation
from fusecache.sim.virtual import run_virtual
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import Index
from fusecache.tunables import PoolSettings
from tests.bench.policy_costs import full_index

POLICIES = ("adaptive", "lru", "smq", "hit counts")
CACHE_BLOCKS = 4096
EXTENT_BLOCKS = 64
HOT_SHARE = 0.95
IOPS = 200
WINDOW_SECONDS = 5
REGAINED = 0.9  # of the hit ratio before the move


@dataclass(frozen=True)
class Result:
    hit_ratios: Floats  # by window; the hot set moves after `moved_at` of them
    moved_at: int

    @property
    def before(self) -> float:
        return float(self.hit_ratios[self.moved_at - 3 : self.moved_at].mean())

    @property
    def seconds_to_regain(self) -> float:
        regained = np.flatnonzero(self.hit_ratios[self.moved_at :] >= REGAINED * self.before)
        return float(regained[0] + 1) * WINDOW_SECONDS if len(regained) else math.inf

    def __str__(self) -> str:
        after = (len(self.hit_ratios) - self.moved_at) * WINDOW_SECONDS
        seconds = self.seconds_to_regain
        regained = f"regained after {seconds:.0f} s" if seconds < math.inf else f"not regained in {after} s"
        return (
            f"hit ratio {self.before:.3f} before the move, {regained}, {self.hit_ratios[-3:].mean():.3f} at "
            "the end"
        )


def _make(policy: str, index: Index) -> RankedPolicy:
    if policy == "hit counts":
        return HitCounts(index, PoolSettings())
    return make_policy(index, PoolSettings(cache_replacement_policy=policy))


def bytes_per_block(policy: str) -> float:
    """Beside the index, on a pool of 16 GiB, where fixed costs do not count."""
    return _make(policy, full_index(1 << 15, 7)).memory_bytes / (1 << 22)


async def _run(policy: str, cache_blocks: int, settle_seconds: int, watch_seconds: int) -> Result:
    setup, disk_blocks = Setup(cache_blocks * BLOCK_BYTES, 64 << 10), 128 * cache_blocks
    dice, ratios = random.Random(0), []
    async with simulation(setup, [DiskModel(disk_blocks * BLOCK_BYTES)]) as running:
        assert running.pool.store is not None
        index, image, stream = running.pool.store.index, running.images[0], running.new_stream(policy)
        index.policy = _make(policy, index)
        for seconds in (settle_seconds, watch_seconds):
            hot = dice.sample(range(0, disk_blocks, EXTENT_BLOCKS), cache_blocks * 3 // 4 // EXTENT_BLOCKS)
            for _ in range(seconds // WINDOW_SECONDS):
                end, reads = trio.current_time() + WINDOW_SECONDS, 0
                misses = image.volume.counts()["block_misses"]
                while (now := trio.current_time()) < end:
                    block = dice.choice(hot) + dice.randrange(EXTENT_BLOCKS)
                    block = block if dice.random() < HOT_SHARE else dice.randrange(disk_blocks)
                    await running.request(image, stream, Op.READ, block * BLOCK_BYTES, BLOCK_BYTES)
                    await trio.sleep_until(now + 1 / IOPS)
                    reads += 1
                ratios.append(1 - (image.volume.counts()["block_misses"] - misses) / reads)
        return Result(np.array(ratios), settle_seconds // WINDOW_SECONDS)


def moving_hot_set(
    policy: str, cache_blocks: int = CACHE_BLOCKS, settle_seconds: int = 200, watch_seconds: int = 300
) -> Result:
    return run_virtual(_run, policy, cache_blocks, settle_seconds, watch_seconds)


def main(plot_dir: Path) -> None:
    figure = new_figure(9, 4.5)
    axes = figure.subplots()
    for policy in POLICIES:
        result = moving_hot_set(policy)
        print(f"{policy}: {result}; {bytes_per_block(policy):.1f} bytes a block")
        seconds = (np.arange(len(result.hit_ratios)) + 1.0 - result.moved_at) * WINDOW_SECONDS
        draw(axes, seconds, result.hit_ratios, policy)
    axes.set(xlabel="Seconds since the hot set moved", ylabel="Hit ratio", ylim=(0, 1))
    figure.suptitle("A hot set of 12 MiB moves: 16 MiB of cache before a disk of 100 IOPS")
    save_figure(figure, str(plot_dir / "moving-hot-set.png"))
