"""Direct writes from buffers that begin inside a page, which the kernel cuts inside a sector."""

import mmap
import os
import random
import re
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.mounts import MIB, is_running, read_at, run, wait_until, write_at
from tests.rig import noise

DIRTY = ("--mode", "writeback", "--set", "writeback_running=0", "--set", "sequential_cutoff=0")
OLD = b"o" * (16 * MIB)


def write_unaligned(fd, offset, data, skew=48):
    buffer = mmap.mmap(-1, skew + len(data))
    buffer[skew:] = data
    assert os.pwrite(fd, memoryview(buffer)[skew:], offset) == len(data)


def backing_bytes_read(mount):
    lines = re.findall(r"^fusecache_backing_read_bytes\S* (\d+)", mount.read("metrics"), re.MULTILINE)
    assert lines
    return sum(map(int, lines))


@pytest.fixture
def opened(scratch):
    mount = scratch.start(*DIRTY, size=len(OLD), content=OLD, cache_size=64 * MIB)
    fd = os.open(mount.image(), os.O_RDWR | os.O_DIRECT)
    yield mount, fd
    os.close(fd)


def test_such_a_write_reads_nothing_from_the_backing_device(opened):
    (mount, fd), data = opened, noise(4 * MIB)
    before = backing_bytes_read(mount)
    write_unaligned(fd, MIB, data[:MIB])
    write_unaligned(fd, 2 * MIB, data[MIB:], skew=4000)
    job = ("--name=queued", "--rw=write", "--bs=1m", "--offset=8m", "--iomem_align=48", "--direct=1")
    run("fio", f"--filename={mount.image()}", *job, "--ioengine=libaio", "--iodepth=4")
    os.fsync(fd)
    assert backing_bytes_read(mount) == before
    assert read_at(mount.image(), 0, 6 * MIB) == OLD[:MIB] + data + OLD[:MIB]


@pytest.mark.long
@pytest.mark.parametrize("then", ["read", "drain", "kill", "fsync and crash", "stop"])
def test_a_write_that_really_ends_there_is_whole_for_all_that_follows(scratch, opened, then):
    (mount, fd), data = opened, noise(MIB - 48)
    write_unaligned(fd, 0, data)
    if then == "drain":
        mount.write("data/drain", 1)
        mount.run("drain")
    elif then == "kill":
        mount.kill_server()
    elif then == "fsync and crash":
        os.fsync(fd)
        mount.crash()
        scratch.mount()
    elif then == "stop":
        pid = mount.supervisor_pid
        os.kill(pid, signal.SIGTERM)
        wait_until(lambda: not is_running(pid))
        scratch.mount()
    file = scratch.path / "data.img" if then == "drain" else mount.image()
    assert read_at(file, MIB - 4096, 4096) == data[MIB - 4096 :] + OLD[:48]


@pytest.mark.long
def test_threads_that_write_over_their_own_seams_match_a_plain_file(scratch, opened):
    (mount, fd), reference = opened, scratch.backing("reference", len(OLD), OLD)

    def work(start):
        rng = random.Random(start)
        for _ in range(40):
            skew = rng.choice((48, 48, 700))
            offset = start + rng.choice((0, 0, 512, MIB - 512, MIB - skew, MIB - 100))
            data = rng.randbytes(rng.choice((MIB, MIB - skew, MIB - skew, 2 * MIB, 10)))
            write_unaligned(fd, offset, data, skew)
            write_at(reference, offset, data, sync=False)
            if rng.random() < 0.3:
                assert os.pread(fd, 3 * MIB, start) == read_at(reference, start, 3 * MIB)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(work, range(0, len(OLD), 4 * MIB)))
    assert mount.image().read_bytes() == reference.read_bytes()
