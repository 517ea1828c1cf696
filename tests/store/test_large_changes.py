"""Changes to a large pool go in short steps, and the pool serves requests between any two of them."""

import contextlib
import errno
import random
import resource
import time
from pathlib import Path

import numpy as np
import pytest
import trio
from msgspec.structs import replace

from fusecache.engine.manage.register_cache import add_cache, remove_cache
from fusecache.errors import FusecacheError
from fusecache.policy.base import BucketState
from fusecache.policy.memory import Memory
from fusecache.policy.registry import make_policy
from fusecache.store import lifecycle
from fusecache.store.geometry import BLOCK_BYTES, MAX_BACKINGS, WHOLE
from fusecache.store.index import WORD_BLOCK, WORD_SECTORS_SHIFT
from fusecache.tunables import POLICIES
from tests.rig import KIB, MIB, Rig, noise

GIB = 1 << 30


def fill(store):
    """Caches block n of the image in slot n, in all but a few buckets. Both devices have zeros there."""
    index = store.index
    buckets = np.flatnonzero(index.bucket_state == BucketState.FREE)[8:]
    first, end = int(buckets[0]) * index.bucket_blocks, int(buckets[-1] + 1) * index.bucket_blocks
    index.slot_words[first:end] = np.arange(first, end) | WHOLE << WORD_SECTORS_SHIFT
    index.slot_checksums[first:end] = index.slot_heat[first:end] = 77
    assert index.adopt(first, end, np.full(MAX_BACKINGS, WORD_BLOCK, np.uint64), False) == -1
    index.bucket_state[buckets] = BucketState.ABSENT
    store.restock()


@contextlib.asynccontextmanager
async def full_image(size, policy, mode=None, bucket=512 * KIB):
    """Ends in a crash, which saves the checkpoint of a stop."""
    rig = Rig((size,), size=64 * GIB, bucket=bucket)
    async with rig.until_crash(mode, sequential_cutoff=0) as image:
        image.store.index.checksummed = False
        fill(image.store)
        await rig.running.set("cache_replacement_policy", policy)
        await trio.sleep(0.5)
        yield rig, image


def make_room(store, size):
    """For another device of this size, which never comes."""
    buckets = size // store.bucket_bytes
    member = replace(store.caches[0].member, first_bucket=store.index.bucket_count, buckets=buckets)
    store.make_room_for(member)
    store.restock()


def memory_bytes():
    """What is mapped, and what is resident."""
    return [int(pages) * resource.getpagesize() for pages in Path("/proc/self/statm").read_text().split()[:2]]


def queued_blocks(index):
    return sum(index.policy.level_sizes()) + sum(index.policy.level_sizes(dirty=True))


def assert_sound(index):
    slots = np.flatnonzero(index.slot_words).astype(np.uint32)
    assert (index.count_shadowed(slots), len(slots)) == (0, index.holdings()["blocks"])


class Client:
    """Uses a few hundred blocks from all over a full cache, and as many that it lacks."""

    def __init__(self, image):
        self.image, self.dice, self.truth = image, random.Random(0), {}
        self.blocks = self.dice.sample(range(2 * len(image.store.index.slot_words)), 600)

    async def work(self, requests):
        for block in self.dice.choices(self.blocks, k=requests):
            offset, chance = block * BLOCK_BYTES, self.dice.random()
            if chance < 0.4:
                self.truth[block] = noise(BLOCK_BYTES, chance)
                await self.image.write(offset, self.truth[block])
            elif chance < 0.45:
                self.truth.pop(block, None)
                await self.image.discard(offset, BLOCK_BYTES)
            else:
                assert await self.image.read(offset, BLOCK_BYTES) == self.truth.get(block, bytes(BLOCK_BYTES))


class GreatestRise(trio.abc.Instrument):
    """The most that a figure has risen in one step of any task."""

    def __init__(self, figure):
        self.figure, self.before, self.most = figure, figure(), 0
        trio.lowlevel.add_instrument(self)

    def before_task_step(self, task):
        self.before = self.figure()

    def after_task_step(self, task):
        self.most = max(self.most, self.figure() - self.before)

    async def result(self):
        await trio.sleep(0.5)
        trio.lowlevel.remove_instrument(self)
        return self.most


async def test_every_block_is_found_while_the_hash_table_grows(autojump_clock):
    async with full_image(GIB, "adaptive", "writeback") as (_, image):
        client, index, steps = Client(image), image.store.index, 0
        make_room(image.store, 3 * GIB)
        for _ in zip(range(8), index.grow_table(), strict=False):  # a growth that is cut short
            await client.work(40)
        make_room(image.store, GIB)
        for steps, _ in enumerate(index.grow_table()):
            await client.work(20)
            if steps % 8 == 0:
                assert_sound(index)
        assert steps >= 64
        assert_sound(index)


@pytest.mark.parametrize("policy", POLICIES)
async def test_a_policy_serves_while_it_learns_and_ends_knowing_every_bucket(autojump_clock, policy):
    async with full_image(2 * GIB, policy, "writeback", bucket=64 * KIB) as (_, image):
        client, index, steps = Client(image), image.store.index, 0
        await client.work(300)
        index.policy = make_policy(index, image.caches.settings)
        while index.policy.learn():
            await client.work(150)
            await image.drain()
            steps += 1
        assert steps >= 5
        await client.work(150)
        await image.drain()
        await trio.sleep(0.5)
        assert_sound(index)
        assert policy != "smq" or queued_blocks(index) == index.holdings()["blocks"]
        closed = set(np.flatnonzero(index.bucket_state == BucketState.CLOSED).tolist())
        while (bucket := index.policy.victim()) >= 0:
            assert index.begin_emptying(bucket)
            closed.remove(bucket)
        assert not closed


@pytest.mark.parametrize("change", ["switch", "register", "unregister", "fail"])
async def test_a_new_policy_learns_a_few_blocks_at_a_time(autojump_clock, change):
    async with full_image(2 * GIB, "fifo" if change == "switch" else "smq") as (rig, image):
        pool, index = rig.running, image.store.index
        await rig.spare_cache("c1", GIB)
        if change in ("unregister", "fail"):
            await add_cache(pool, "c1")
        policies = [index.policy]

        def learnt():
            """By all policies so far."""
            if index.policy is not policies[-1]:
                policies.append(index.policy)
            return sum(sum(each.level_sizes()) for each in policies[1:])

        rise = GreatestRise(learnt)
        if change == "switch":
            await pool.set("cache_replacement_policy", "smq")
        elif change == "fail":
            pool.store.fail(pool.caches[1], "as the test says")
        else:
            await (add_cache(pool, "c1") if change == "register" else remove_cache(pool, "cache1"))
        assert 0 < await rise.result() <= 1 << 18
        assert queued_blocks(index) == index.holdings()["blocks"] > 400_000


@pytest.mark.parametrize("is_first", [False, True])
async def test_the_memory_for_a_new_cache_is_taken_in_steps_before_requests_need_it(autojump_clock, is_first):
    rig = Rig(() if is_first else (GIB,), size=64 * GIB, bucket=512 * KIB)
    await rig.spare_cache("large", 128 * GIB)  # its hash table has 96 MiB
    async with rig.until_crash(sequential_cutoff=0) as image:
        if not is_first:
            fill(image.store)
        rise = GreatestRise(lambda: memory_bytes()[1])
        await add_cache(rig.running, "large")
        for offset in range(32 * GIB, 64 * GIB, 8 * GIB):
            await image.read(offset, 2 * MIB)  # which starts chains all over the table
        assert await rise.result() <= 32 * MIB
        assert_sound(image.store.index)


async def test_the_blocks_of_a_first_cache_are_taken_in_a_few_at_a_time(autojump_clock, monkeypatch):
    rig = Rig((4 * GIB,), size=64 * GIB, bucket=512 * KIB)
    async with rig.image() as image:
        fill(image.store)
        blocks = image.cached.count("blocks")
    stores, load = [], lifecycle.load
    monkeypatch.setattr(lifecycle, "load", lambda store: stores.append(store) or load(store))
    rig.caches = []
    rig.host.reboot()
    async with rig.pool() as pool:
        rise = GreatestRise(lambda: sum(each.index.holdings()["blocks"] for each in stores))
        await add_cache(pool, "c0")
        assert 0 < await rise.result() <= blocks // 4


async def test_what_cannot_wait_costs_a_fraction_of_one_pass_over_the_blocks(autojump_clock):
    def cpu_seconds(work):
        began = time.thread_time()
        work()
        return time.thread_time() - began

    async with full_image(16 * GIB, "smq") as (_, image):
        one_pass = cpu_seconds(lambda: assert_sound(image.store.index))
        assert min(cpu_seconds(lambda: make_room(image.store, 64 * GIB)) for _ in range(5)) < one_pass / 4


async def test_a_cache_that_finds_no_memory_is_refused_and_the_pool_goes_on(autojump_clock):
    rig = Rig(bucket=512 * KIB, caches=(32 * MIB,))
    await rig.spare_cache("large", 64 * GIB)
    async with rig.image("writeback", writeback_running=0) as image:
        await image.write(0, noise(MIB))
        image.store.index.checksummed = False  # or the limit is noticed beforehand
        limits = resource.getrlimit(resource.RLIMIT_AS)
        resource.setrlimit(resource.RLIMIT_AS, (memory_bytes()[0] + 512 * MIB, limits[1]))
        try:
            with pytest.raises(FusecacheError, match="memory") as refusal:
                make_room(image.store, 4096 * GIB)
        finally:
            resource.setrlimit(resource.RLIMIT_AS, limits)
        image.store.index.checksummed = True
        assert refusal.value.errno == errno.ENOMEM
        await image.write(MIB, noise(MIB))
        await add_cache(rig.running, "large")
        assert await image.read(0, 2 * MIB) == noise(MIB) * 2


@pytest.mark.parametrize("size", [100, 4 * MIB - 1, 4 * MIB, 5 * MIB + 1])
@pytest.mark.parametrize("is_viewed", [False, True])
def test_memory_that_grows_keeps_its_content_and_leaves_no_view_dangling(size, is_viewed):
    memory, content = Memory(size), noise(size)
    memoryview(memory)[:] = content
    view = memoryview(memory) if is_viewed else None
    larger = memory.grown(2 * size).grown(3 * size)
    larger.touch(0, 4 * size)
    assert bytes(larger) == content + bytes(2 * size)
    assert view is None or bytes(view) == content
