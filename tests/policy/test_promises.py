"""What users expect of a cache, under each policy that can promise it."""

import random

import numpy as np
import pytest
import trio

from fusecache.engine.image.warming import unpin, warm
from fusecache.policy.registry import BY_NAME
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.tunables import POLICIES, PoolSettings
from tests.policy.loads import BUCKET, CAPACITY, IMAGE, cached, image_under, new_rig, read, runs, zipf
from tests.rig import MIB, noise

DEFAULT = PoolSettings().cache_replacement_policy


def test_every_name_that_can_be_set_has_a_policy():
    assert set(BY_NAME) == set(POLICIES)


@pytest.mark.parametrize("policy", POLICIES)
async def test_all_that_is_read_once_is_cached_while_there_is_room(autojump_clock, policy):
    async with image_under(policy) as image:
        starts = np.random.default_rng(0).permutation(runs(0, IMAGE))[: CAPACITY * 9 // 10 // BUCKET]
        assert await read(image, starts) == 0
        assert await read(image, starts) == 1


PASTS = {
    "a scan": runs(4 * CAPACITY, 3 * CAPACITY),
    "another working set": np.tile(runs(4 * CAPACITY, CAPACITY - 8 * BUCKET), 8),
    "a long loop": np.tile(runs(4 * CAPACITY, 2 * CAPACITY), 5),
    "a skewed load": 4 * CAPACITY + BUCKET * zipf(1500, 8 * CAPACITY // BUCKET, 0.9),
}


@pytest.mark.parametrize("past", PASTS)
@pytest.mark.parametrize(("share", "passes"), [(0.03, 3), (0.25, 4), (0.5, 5), (0.8, 6)])
async def test_a_working_set_that_fits_takes_over_a_full_cache(autojump_clock, past, share, passes):
    async with image_under(DEFAULT) as image:
        await read(image, PASTS[past])
        starts = runs(0, int(share * CAPACITY))
        for _ in range(passes):
            await read(image, starts)
        assert cached(image, starts) == 1


@pytest.mark.parametrize("policy", ["lru", "fifo", "random", "smq"])
async def test_every_other_policy_takes_in_a_new_working_set_in_the_end(autojump_clock, policy):
    async with image_under(policy) as image:
        await read(image, PASTS["another working set"])
        for _ in range(40):
            await read(image, runs(0, CAPACITY // 2))
        assert cached(image, runs(0, CAPACITY // 2)) > 0.95


def interleaved(first, count, streams):
    return runs(first, count).reshape(streams, -1).T.ravel()


async def heat_up(image, hot):
    """Nine reads in ten go to the hot set, and the rest anywhere, until the cache is long full."""
    dice = np.random.default_rng(1)
    count = 15 * CAPACITY // BUCKET
    await read(
        image, np.where(dice.random(count) < 0.9, dice.choice(hot, count), dice.choice(runs(0, IMAGE), count))
    )
    await read(image, hot)


@pytest.mark.parametrize("streams", [1, 4, 256])
async def test_the_default_keeps_the_hot_set_through_a_backup_that_is_not_bypassed(autojump_clock, streams):
    async with image_under(DEFAULT) as image:
        hot = np.random.default_rng(0).choice(runs(0, IMAGE), CAPACITY // 2 // BUCKET, replace=False)
        await heat_up(image, hot)
        await read(image, interleaved(0, IMAGE, streams))
        assert cached(image, hot) > 0.95


@pytest.mark.parametrize("streams", [1, 4])
@pytest.mark.parametrize("policy", POLICIES)
async def test_a_backup_bypasses_the_cache_under_every_policy(autojump_clock, policy, streams):
    """Each stream is cached up to the cutoff, for which there is room."""
    async with image_under(policy, sequential_cutoff=MIB // 2) as image:
        hot = np.random.default_rng(0).choice(runs(0, IMAGE), CAPACITY // 2 // BUCKET, replace=False)
        await read(image, np.tile(hot, 3))
        await read(image, interleaved(0, IMAGE, streams))
        assert cached(image, hot) == 1


@pytest.mark.parametrize("policy", ["lru", "adaptive"])
async def test_what_was_learnt_survives_a_restart(autojump_clock, policy):
    """The hot set lies in the oldest buckets, so it is the first to go if all is forgotten."""
    rig, hot = new_rig(), runs(0, CAPACITY // 4)
    async with image_under(policy, rig) as image:
        await read(image, hot)
        await read(image, runs(CAPACITY, CAPACITY * 2 // 3))
        await read(image, np.tile(hot, 100))
    async with rig.image() as image:
        assert image.caches.settings.cache_replacement_policy == policy
        for start in runs(4 * CAPACITY, CAPACITY // 2):
            await image.write(int(start) * BLOCK_BYTES, bytes(BUCKET * BLOCK_BYTES))
            await warm(image, [(int(start) * BLOCK_BYTES, BUCKET * BLOCK_BYTES)])
        assert cached(image, runs(CAPACITY, CAPACITY * 2 // 3)) < 0.6
        assert cached(image, hot) > 0.9


@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
async def test_switching_on_a_busy_pool_drops_nothing(autojump_clock, mode):
    dice, truth = random.Random(mode), bytearray(3 * CAPACITY * BLOCK_BYTES)

    async def client(image, first, end):
        for _ in range(400):
            length = dice.choice([512, BLOCK_BYTES, 5 * BLOCK_BYTES, 20 * BLOCK_BYTES])
            offset = dice.randrange(first, end - length, 512)
            if dice.random() < 0.3:
                truth[offset : offset + length] = noise(length, offset)
                await image.write(offset, truth[offset : offset + length])
            elif dice.random() < 0.03:
                truth[offset : offset + length] = bytes(length)
                await image.discard(offset, length)
            else:
                assert await image.read(offset, length) == truth[offset : offset + length]
            await trio.sleep(0.05)

    async with image_under(DEFAULT, mode=mode) as image, trio.open_nursery() as nursery:
        await warm(image, [(0, 40 * BLOCK_BYTES)], pin=True)
        for first in range(0, len(truth), len(truth) // 4):
            nursery.start_soon(client, image, first, first + len(truth) // 4)
        for policy in [each for one in POLICIES for other in POLICIES for each in (one, other)]:
            await trio.sleep(0.4)
            words = image.store.index.slot_words.copy()
            image.caches.settings.cache_replacement_policy = policy
            image.caches.configure(new_policy=True)
            assert (image.store.index.slot_words == words).all()
            assert type(image.store.index.policy) is BY_NAME[policy]


@pytest.mark.parametrize("policy", POLICIES)
async def test_a_switch_keeps_clean_and_dirty_blocks(autojump_clock, policy):
    async with image_under(
        "fifo" if policy == DEFAULT else DEFAULT, rig := new_rig(), mode="writeback", writeback_running=0
    ) as image:
        await read(image, runs(CAPACITY, 2 * CAPACITY))
        await image.write(0, noise(MIB))
        before = image.store.index.holdings()
        await rig.running.set("cache_replacement_policy", policy)
        assert image.store.index.holdings() == before and before["dirty_blocks"] == MIB // BLOCK_BYTES
        assert await image.read(0, MIB) == noise(MIB)


@pytest.mark.parametrize("policy", POLICIES)
async def test_a_dirty_or_pinned_bucket_is_a_victim_only_once_it_is_neither(autojump_clock, policy):
    async with image_under(policy, mode="writeback", writeback_running=0) as image:
        policy = image.store.index.policy
        await image.write(0, noise(MIB))
        await warm(image, [(MIB, MIB)], pin=True)
        assert policy.victim() == -1
        await unpin(image)
        assert policy.victim() >= 0
        await warm(image, [(MIB, MIB)], pin=True)
        assert policy.victim() == -1
        await image.drain()
        assert policy.victim() >= 0
