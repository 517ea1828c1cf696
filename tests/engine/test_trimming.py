"""A cache device with `discard` at 1."""

import errno

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.devices.timing import Latency
from fusecache.engine.caches.caches import TunedCache
from fusecache.engine.manage.register_cache import remove_cache
from tests.rig import KIB, MIB, Rig, noise

DATA = noise(MIB)


def tuned(rig, number=0):
    return TunedCache(rig.running.caches, rig.running.caches[number])


async def churn(image):
    """Writes the cache's size three times over, and returns what the image then holds."""
    content = noise(12 * MIB, 3)
    for data in (noise(12 * MIB, 2), content):
        for at in range(0, len(data), 256 * KIB):
            await image.write(at, data[at : at + 256 * KIB])
    await image.flush()
    return content


async def test_only_the_chosen_device_is_trimmed_and_a_restart_remembers_which(autojump_clock):
    rig = Rig((8 * MIB, 8 * MIB))
    async with rig.until_crash():
        await tuned(rig, 1).set("discard", 1)
    async with rig.image("writeback", sequential_cutoff=0) as image:
        await churn(image)
        assert [cache.zeroes > 0 for cache in rig.caches] == [False, True]
        await remove_cache(rig.running, "cache1")


async def test_a_bucket_is_trimmed_only_once_the_log_has_it_empty(autojump_clock):
    rig = Rig()
    async with rig.image("writeback", writeback_running=0) as image:
        await tuned(rig).set("discard", 1)
        await image.write(0, DATA)
        await image.flush()
        events = []
        rig.caches[0].on_change = lambda io: events.append(io.op)
        await image.write(0, DATA[::-1])
        await trio.sleep(3)
        assert events.index(Op.FLUSH) < events.index(Op.ZERO)
        assert rig.caches[0].zeroed_bytes == len(DATA)


@pytest.mark.long
@pytest.mark.parametrize("trim", ["quick", "slow", "hung", "failing", "unsupported"])
async def test_no_kind_of_trim_costs_data_or_the_cache(trim, autojump_clock):
    class Timing(Latency):
        def finish_time(self, io, now, size_bytes):
            return now + ({"slow": 0.8, "hung": 500}.get(trim, 0.01) if io.op == Op.ZERO else 0.001)

    rig = Rig(cache_timing=Timing(0))
    if trim in ("failing", "unsupported"):
        rig.caches[0].fail(Op.ZERO, error=errno.EIO if trim == "failing" else errno.EOPNOTSUPP)
    async with rig.image("writeback", sequential_cutoff=0) as image:
        await tuned(rig).set("discard", 1)
        for pause in (200, 400):
            content = await churn(image)
            await trio.sleep(pause)
            hits = image.volume.counts()["hit_bytes"]
            assert await image.read(11 * MIB, MIB) == content[11 * MIB :]
            assert image.volume.counts()["hit_bytes"] > hits
            assert await image.read(0, len(content)) == content
            assert rig.running.caches.problems() == []
