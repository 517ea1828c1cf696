"""What every device must do. A bytearray is the reference disk."""

import contextlib
import errno
import itertools
import random

import pytest

from fusecache.devices.core import Buffer, Io, Op
from fusecache.devices.model import ModelDevice
from fusecache.devices.null import NullDevice
from fusecache.devices.timing import Disk, Latency, Ssd
from tests.devices.scratch import content, file_on_fuse, folder_in, loop_device, mounted, opened, sparse_file
from tests.mounts import MIB
from tests.nbdkit import Nbdkit

SIZE = 4 * MIB
MODELS = {
    "model": lambda: ModelDevice(SIZE),
    "model-latency": lambda: ModelDevice(SIZE, timing=Latency(0, 1e-4)),
    "model-disk": lambda: ModelDevice(SIZE, timing=Disk(iops=1e6, bytes_per_second=1e11)),
    "model-ssd": lambda: ModelDevice(SIZE, timing=Ssd(1e-6)),
    "model-dataless": lambda: ModelDevice(SIZE, holds_data=False),
    "null": lambda: NullDevice(SIZE),
}
STRICT_BLOCKS = ["blocksize-minimum=16K", "blocksize-preferred=16K", "blocksize-maximum=64K"]
EXPORTS = {
    "nbd": ["memory", SIZE],
    "nbd-tcp": ["memory", SIZE],
    "nbd-odd-size": ["memory", SIZE + 77],
    "nbd-no-zero": ["--filter=nozero", "memory", SIZE],
    "nbd-no-fast-zero": ["--filter=nozero", "memory", SIZE, "zeromode=emulate"],
    "nbd-blocks": [
        "--filter=blocksize-policy",
        "memory",
        SIZE,
        *STRICT_BLOCKS,
        "blocksize-error-policy=error",
    ],
}
FILES = ["file", "threads", "odd-size", "tmpfs", "ramfs", "fuse", "loop", "loop-4096", "loop-4096-threads"]


def location_of(kind, folder, stack):
    if kind in EXPORTS:
        return stack.enter_context(Nbdkit(*EXPORTS[kind], tcp=kind == "nbd-tcp")).uri
    if kind == "fuse":
        return stack.enter_context(file_on_fuse(folder / "fuse", stack.enter_context(Nbdkit("memory", SIZE))))
    if kind == "ramfs":  # has neither holes nor direct I/O
        folder = stack.enter_context(mounted(folder / "ram", "-t", "ramfs", "none"))
    else:
        in_memory = kind == "tmpfs" or kind.startswith("loop")
        folder = stack.enter_context(folder_in("/dev/shm" if in_memory else "/var/tmp"))
    path = sparse_file(folder / "disk", SIZE + 77 if kind == "odd-size" else SIZE)
    if kind.startswith("loop"):
        return stack.enter_context(loop_device(path, "--sector-size", 4096 if "4096" in kind else 512))
    return path


@pytest.fixture(params=[*MODELS, *FILES, *EXPORTS])
async def device(request, tmp_path, monkeypatch):
    kind = request.param
    if kind in MODELS:
        yield MODELS[kind]()
        return
    if kind.endswith("threads"):
        monkeypatch.setenv("FUSECACHE_IO_URING", "0")
    with contextlib.ExitStack() as stack:
        async with opened(location_of(kind, tmp_path, stack)) as real:
            yield real


async def assert_holds(device, reference):
    found = await content(device, 0, device.size_bytes)
    assert found == reference or not device.holds_data
    assert await device.measure() == len(reference)


@pytest.mark.long
async def test_transfers_of_any_offset_and_length_match_a_reference_disk(device):
    chance, reference = random.Random(1), bytearray(device.size_bytes)
    ranges = [(0, 1), (len(reference) - 1, 1), (len(reference) - 5000, 5000), (3, 3 * MIB), (512, 0)]
    for _ in range(40):
        unit = chance.choice((1, 512, 4096))
        ranges.append((chance.randrange(40) * unit, chance.randrange(1, 40) * unit))
    for offset, length in ranges:
        reference[offset : offset + length] = data = chance.randbytes(length)
        await device.write(offset, data)
        hole, end = sorted(chance.randint(offset, offset + length) for _ in range(2))
        reference[hole:end] = bytes(end - hole)
        await device.zero(hole, end - hole)
        assert await content(device, offset, length) == reference[offset:][:length] or not device.holds_data
    await device.flush()
    await assert_holds(device, reference)


async def test_concurrent_writes_to_neighbouring_bytes_all_land(device):
    chance, reference = random.Random(2), bytearray(device.size_bytes)
    edges = sorted({0, *(chance.randrange(200) * 512 + chance.choice((0, 0, 100)) for _ in range(80))})
    pieces = list(itertools.pairwise(edges))
    chance.shuffle(pieces)
    transfers = []
    for start, end in pieces:
        reference[start:end] = data = chance.randbytes(end - start)
        source = Buffer.copy_of(b"odd" + data) if start % 3 else Buffer.copy_of(data)
        transfers.append(device.begin(Op.WRITE, start, end - start, source, source.size - len(data)))
    for transfer in transfers:
        await transfer.result()
    await assert_holds(device, reference)


async def test_a_flood_completes_each_transfer_exactly_once(device):
    results = []

    class Counted(Io):
        def complete(self, error):
            results.append((self.offset, error))

    offsets = [number * 16384 for number in range(200)]
    for offset in offsets:
        device.submit(Counted(Op.READ, offset, 16384, Buffer(16384)))
    while len(results) < len(offsets):
        await device.flush()
    await device.aclose()
    assert sorted(results) == [(offset, 0) for offset in offsets]


async def test_a_transfer_beyond_the_end_fails_and_changes_nothing(device):
    size = device.size_bytes
    for op in (Op.READ, Op.WRITE, Op.ZERO):
        for offset in (size - 511, size, 2**64 - 256):
            with pytest.raises(OSError) as failure:
                await device.begin(op, offset, 512, Buffer.copy_of(b"x" * 512)).result()
            assert failure.value.errno == errno.EINVAL
    await assert_holds(device, bytes(size))
