"""What must be true of a pool however its metadata was damaged: it is refused clearly, or it works."""

from fusecache.engine.host.modelhost import ModelHost
from fusecache.engine.manage.offline import check_pool, inspect_pool
from fusecache.engine.manage.start import open_pool
from fusecache.engine.plan import Plan
from fusecache.errors import FusecacheError
from tests.crash.virtual import in_virtual_time
from tests.fuzz.damage import BLOW, Vandal
from tests.fuzz.specimens import CONTENT_BYTES, specimen

MOST_BLOWS = 6
MOST_INPUT_BYTES = 1 + MOST_BLOWS * BLOW.size
STEP_BYTES = 32 << 10


def _changes(devices):
    return sum(device.writes + device.zeroes for device in devices)


async def _read_back(image, content):
    for offset in range(0, CONTENT_BYTES, STEP_BYTES):
        try:
            data = bytes(await image.read(offset, STEP_BYTES))
        except OSError:
            continue
        assert content is None or data == content[offset : offset + STEP_BYTES], f"wrong bytes at {offset}"


async def _use(pool, vandal, without):
    """A forged checksum can make the index say anything. With no mark, a damaged last batch looks torn."""
    trusted = not vandal.reseal and not vandal.hit_mark
    for name, image in pool.images.items():
        image.problems()
        await _read_back(image, vandal.specimen.contents[name] if trusted else None)
    # Without a cache device the log must move, and dirty data in its way may be written home.
    assert without or not _changes(
        device for device in vandal.devices.values() if device not in vandal.caches
    ), "a backing device was written"
    for image in pool.images.values():
        try:
            await image.write(0, bytes(min(image.size_bytes, CONTENT_BYTES)))
            await image.flush()
            await image.drain()
        except (OSError, FusecacheError):
            continue


async def _examine(vandal, without):
    host, caches = ModelHost(vandal.devices), vandal.specimen.caches
    for look in (inspect_pool, check_pool):
        try:
            await look(host, caches)
        except FusecacheError as error:
            assert str(error)
    assert not _changes(vandal.devices.values()), "looking at a pool changed it"
    started = False
    try:
        plan = Plan(caches[:1], without=["cache1"], discard_dirty=True) if without else Plan(caches)
        async with open_pool(host, plan) as pool:
            started = True
            await _use(pool, vandal, without)
    except FusecacheError as error:
        assert not started and not _changes(vandal.devices.values()), f"a refusal came after a write: {error}"
        return "refused"
    return "started"


def examine(data):
    """The first byte chooses the pool and whether checksums are made valid again. Returns the outcome."""
    choice = data[0] if data else 0
    vandal = Vandal(specimen(1 + choice % 2), reseal=choice >= 2)
    vandal.strike(data[1:MOST_INPUT_BYTES])
    return in_virtual_time(0, _examine, vandal, choice % 16 == 15)
