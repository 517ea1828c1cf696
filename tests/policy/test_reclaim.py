"""Reclaim keeps going, and keeps the data, on the smallest pool and with the policies at their greediest."""

import random

import pytest
import trio

from fusecache.devices.timing import Disk, Ssd
from fusecache.store.geometry import BLOCK_BYTES, minimum_bytes
from fusecache.tunables import POLICIES
from tests.policy.loads import image_under
from tests.rig import KIB, MIB, Rig, noise


@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.long
async def test_many_clients_on_sixteen_buckets_all_finish(autojump_clock, policy, mode):
    rig = Rig((minimum_bytes(64 * KIB),), 4 * MIB, cache_timing=Ssd(), disk_timing=Disk(1000, 150e6))
    dice, truth, share = random.Random(policy), bytearray(4 * MIB), MIB // 2

    async def client(image, first):
        for _ in range(50):
            length = dice.choice([1, 1, 1, 3, 30]) * BLOCK_BYTES
            offset = first + int(dice.random() ** 3 * (share - length)) // BLOCK_BYTES * BLOCK_BYTES
            if dice.random() < 0.3:
                truth[offset : offset + length] = noise(length, dice.random())
                await image.write(offset, truth[offset : offset + length])
            else:
                assert await image.read(offset, length) == truth[offset : offset + length]

    async with image_under(policy, rig, mode) as image:
        with trio.fail_after(120):
            async with trio.open_nursery() as nursery:
                for first in range(0, len(truth), share):
                    nursery.start_soon(client, image, first)
        index = image.store.index
        assert index.stored_blocks > 2 * index.data_buckets * index.bucket_blocks
        assert index.copied_blocks <= index.stored_blocks / 2
