"""Each policy follows its own published rule."""

from collections import Counter

import numpy as np
import pytest
import trio

from fusecache.policy.hotspots import region_shift_for
from fusecache.store.geometry import BLOCK_BYTES
from tests.policy.loads import BUCKET, CAPACITY, IMAGE, bucket_of, cached, image_under, new_rig, read, runs
from tests.rig import noise

NEVER = 2**32 - 1


async def test_fifo_evicts_in_order_of_arrival_whatever_is_hit(autojump_clock):
    async with image_under("fifo") as image:
        await read(image, runs(0, CAPACITY // 2))
        await read(image, [0] * 50)
        await read(image, runs(CAPACITY // 2, CAPACITY))
        held = [cached(image, [start]) for start in runs(0, CAPACITY * 3 // 2)]
        assert held == sorted(held) and (held[0], held[-1]) == (0, 1)


async def test_random_draws_every_bucket_about_as_often(autojump_clock):
    async with image_under("random") as image:
        await read(image, runs(0, 20 * BUCKET))
        drawn = Counter(image.store.index.policy.victim() for _ in range(20_000))
        assert set(drawn) == {bucket_of(image, start) for start in runs(0, 20 * BUCKET)}
        assert all(abs(count - 1000) < 150 for count in drawn.values())  # five standard deviations


def priority(image, block):
    return image.store.index.policy.priorities()[bucket_of(image, block)]


async def test_an_lru_hit_adds_the_seek_once_and_the_hit_by_size(autojump_clock):
    async with image_under("lru", rig := new_rig()) as image:
        for name, value in {"initial": 1000, "seek": 300, "hit": 1600, "rescale": NEVER}.items():
            await rig.running.set(f"cache_priority_{name}", value)
        await read(image, runs(0, 3 * BUCKET))
        await read(image, [0], 1)
        await read(image, [BUCKET], BUCKET // 2)
        assert [priority(image, start) for start in runs(0, 3 * BUCKET)] == [1400, 2100, 1000]
        assert image.store.index.policy.victim() == bucket_of(image, 2 * BUCKET)
        await read(image, [0] * 40)
        assert priority(image, 0) == 65535


async def test_lru_priorities_fall_by_an_eighth_after_so_many_sectors(autojump_clock):
    async with image_under("lru", rig := new_rig()) as image:
        await rig.running.set("cache_priority_rescale", 10 * BUCKET * 8)
        await read(image, runs(0, 9 * BUCKET))
        assert priority(image, 0) == 32768
        await read(image, runs(CAPACITY, 21 * BUCKET))
        assert priority(image, 0) == 32768 * 7**3 // 8**3


@pytest.mark.parametrize("value", [0, 1, 65535])
@pytest.mark.parametrize("name", ["initial", "seek", "hit", "rescale"])
async def test_lru_goes_on_caching_at_the_ends_of_its_tunables(autojump_clock, name, value):
    async with image_under("lru", rig := new_rig()) as image:
        await rig.running.set(f"cache_priority_{name}", value)
        await read(image, [*runs(0, CAPACITY * 3 // 2), *runs(CAPACITY, CAPACITY // 2)])
        assert await read(image, [4 * CAPACITY] * 2) == 0.5


def level(image, block):
    index = image.store.index
    return index.slot_heat[index.slot_of(image.volume.device_id, int(block))] >> 2


async def test_smq_swaps_a_hit_block_one_level_up_once_a_period(autojump_clock):
    async with image_under("smq") as image:
        policy = image.store.index.policy
        await read(image, runs(0, 4 * 64))
        assert policy.level_sizes() == [0] * 63 + [256]
        await trio.sleep(61)
        assert policy.level_sizes() == [4] * 64
        assert [level(image, block) for block in (0, 4, 5)] == [0, 1, 1]
        await read(image, [0] * 5, 1)
        assert [level(image, block) for block in (0, 4, 5)] == [1, 0, 1]
        assert policy.level_sizes() == [4] * 64
        await trio.sleep(61)
        await read(image, [0], 1)
        assert level(image, 0) == 2


async def test_an_smq_block_keeps_its_level_when_it_turns_dirty_and_clean(autojump_clock):
    async with image_under("smq", mode="writeback", writeback_running=0) as image:
        policy = image.store.index.policy
        await read(image, runs(0, 64 * BUCKET - BUCKET))
        await trio.sleep(61)
        await read(image, [20 * BUCKET])
        levels = [level(image, 20 * BUCKET + at) for at in range(BUCKET)]
        await image.write(20 * BUCKET * BLOCK_BYTES, noise(BUCKET * BLOCK_BYTES))
        assert policy.level_sizes(dirty=True) == [levels.count(each) for each in range(64)]
        await image.drain()
        assert sum(policy.level_sizes(dirty=True)) == 0
        assert sum(policy.level_sizes()) == image.cached.count("blocks")
        assert [level(image, 20 * BUCKET + at) for at in range(BUCKET)] == levels


async def test_smq_jumps_far_and_promotes_little_while_its_hotspots_predict_badly(autojump_clock):
    async with image_under("smq") as image:
        await read(image, runs(0, IMAGE // 2))
        await trio.sleep(1.5)
        hotspots = image.store.index.policy.hotspots
        assert (hotspots.jump, hotspots.promote_level) == (4, 48)
        assert cached(image, runs(IMAGE // 4, IMAGE // 4)) == 0

        grades = set()
        for block in np.random.default_rng(0).integers(0, 8 * BUCKET, 2000):
            await read(image, [IMAGE // 2 + block], 1)
            grades.add((hotspots.jump, hotspots.promote_level))
        assert (1, 0) in grades
        assert cached(image, runs(IMAGE // 2, 8 * BUCKET)) == 1


async def test_smq_levels_survive_a_restart(autojump_clock):
    rig = new_rig()
    async with image_under("smq", rig) as image:
        await read(image, runs(0, CAPACITY // 4))
        await trio.sleep(61)
        await read(image, [0, 5 * BUCKET])
        levels = [level(image, block) for block in range(CAPACITY // 4)]
    async with rig.image() as image:
        assert [level(image, block) for block in range(CAPACITY // 4)] == levels
        assert image.store.index.policy.level_sizes() == [8] * 64


@pytest.mark.parametrize(
    ("backing_blocks", "region_blocks"), [(10**9, 16), (400_000, 16), (399_999, 8), (10, 1)]
)
def test_smq_halves_its_regions_until_they_do_not_outnumber_the_backing(backing_blocks, region_blocks):
    assert 1 << region_shift_for(100_000, backing_blocks) == region_blocks
