"""Files and block devices beyond the common protocol: direct I/O, hangs, errors and identity."""

import contextlib
import errno
import fcntl
import os
import shutil

import pytest
import trio

from fusecache.devices import blocking, locking
from fusecache.devices.core import Buffer, Op
from fusecache.devices.ring import current_ring
from fusecache.errors import FusecacheError
from fusecache.syscalls import memfd_create
from tests.devices.scratch import (
    content,
    file_on_fuse,
    folder_in,
    loop_device,
    mounted,
    opened,
    sparse_file,
    start_dying_server,
    until,
)
from tests.mounts import MIB, run
from tests.nbdkit import Nbdkit


@pytest.fixture
def disk():
    with folder_in("/var/tmp") as folder:
        yield sparse_file(folder / "disk")


async def identity_of(location, **options):
    async with opened(location, **options) as device:
        return device.identity


def is_direct(device):
    return bool(fcntl.fcntl(device.opened.fd, fcntl.F_GETFL) & os.O_DIRECT)


async def test_a_file_on_ext4_is_direct_until_it_grows_to_an_odd_size(disk, tmp_path):
    run("mkfs.ext4", "-q", disk)
    with mounted(tmp_path / "ext4", "-o", "loop", disk) as folder:
        async with opened(sparse_file(folder / "file", MIB)) as device:
            assert is_direct(device) and device.zeroes_cheaply
            os.truncate(folder / "file", MIB + 3)
            assert await device.measure() == MIB + 3
            await device.write(MIB, b"end")
        assert (folder / "file").read_bytes() == bytes(MIB) + b"end"


async def test_zeroing_gives_space_back(disk):
    async with opened(disk) as device:
        await device.write(0, b"x" * 2 * MIB)
        await device.zero(1, 2 * MIB - 2)
        await device.flush()
    assert disk.stat().st_blocks * 512 < MIB


async def test_opening_reading_and_closing_leave_the_modified_time(disk):
    os.utime(disk, ns=(5, 5))
    async with opened(disk) as device:
        await device.read(0, 4096)
        assert await device.modified_ns() == 5
    assert disk.stat().st_mtime_ns == 5


async def test_a_file_cut_short_gives_errors_and_not_zeros(disk):
    async with opened(disk) as device:
        os.truncate(disk, 4096)
        with pytest.raises(OSError, match="Input/output"):
            await device.read(0, 8192)


@pytest.mark.parametrize("parent", ["/var/tmp", "/dev/shm"])
async def test_a_file_cut_short_fails_its_flush_until_it_has_been_measured(parent):
    with folder_in(parent) as folder:
        async with opened(disk := sparse_file(folder / "disk")) as device:
            await device.write(8192, b"x")
            os.truncate(disk, 4096)
            with pytest.raises(OSError, match="Input/output"):
                await device.flush()
            assert await device.measure() == 4096
            await device.flush()


@pytest.mark.parametrize("parent", ["/var/tmp", "/dev/shm"])
async def test_a_deleted_file_fails_its_next_flush_and_all_later_writes_also_for_a_successor(parent):
    with folder_in(parent) as folder:
        async with opened(sparse_file(folder / "disk")) as device:
            kept = os.dup(device.lock_fd)
            moved = (folder / "disk").rename(folder / "moved")
            await device.write(0, b"kept")
            await device.flush()
            sparse_file(folder / "disk").rename(moved)
            for attempt in (
                device.flush,
                lambda: device.write(0, b"x"),
                lambda: device.zero(0, 4096),
                device.flush,
            ):
                with pytest.raises(OSError, match="Stale"):
                    await attempt()
            assert await content(device, 0, 4) == b"kept"
        async with opened(moved, lock_fd=kept) as successor:
            os.close(kept)
            with pytest.raises(OSError, match="Stale"):
                await successor.flush()


async def test_a_file_that_never_had_a_name_can_be_flushed():
    with open(memfd_create("disk"), "wb") as file:
        file.truncate(MIB)
        async with opened(f"/proc/self/fd/{file.fileno()}") as device:
            await device.write(0, b"x")
            await device.flush()
            assert await content(device, 0, 1) == b"x"


async def test_a_full_filesystem_gives_enospc(tmp_path):
    with mounted(tmp_path / "small", "-t", "tmpfs", "-o", "size=64k", "none") as folder:
        async with opened(sparse_file(folder / "disk")) as device:
            with pytest.raises(OSError, match="No space"):
                await device.write(0, Buffer(MIB))


async def test_a_read_only_block_device_says_so(disk):
    with loop_device(disk, "--read-only", "--sector-size", 4096) as node:
        async with opened(node) as device:
            assert (device.read_only, device.sector_bytes, is_direct(device)) == (True, 4096, True)
            with pytest.raises(OSError, match="Read-only"):
                await device.write(0, b"x")


async def test_more_transfers_than_the_ring_holds_all_complete(disk):
    if (ring := current_ring()) is None:
        pytest.skip("io_uring is forbidden here")
    async with opened(disk) as device:
        device.depth = 5000
        reads = [device.begin(Op.READ, 0, 4096, Buffer(4096)) for _ in range(5000)]
        for read in reads:
            await read.result()
    assert ring.in_flight == 0


@pytest.mark.mount
@pytest.mark.parametrize("io_uring", ["1", "0"])
async def test_a_hung_file_holds_up_only_itself(disk, tmp_path, monkeypatch, io_uring):
    monkeypatch.setenv("FUSECACHE_IO_URING", io_uring)
    with Nbdkit("memory", 4 * MIB) as server, file_on_fuse(tmp_path / "fuse", server) as path:
        async with opened(path) as hung, opened(disk) as healthy:
            with server.paused(), monkeypatch.context() as patch:
                reads = [hung.begin(Op.READ, n * 4096, 4096, Buffer(4096)) for n in range(200)]
                await healthy.write(0, b"alive")
                await healthy.flush()
                patch.setattr(blocking, "CLOSE_SECONDS", 0.05)
                await hung.aclose()
                assert {read.error for read in reads} == {errno.EIO}
            await until(lambda: not hung.transfers)


@pytest.mark.mount
async def test_the_next_user_waits_for_writes_that_a_killed_server_left_in_flight(tmp_path, monkeypatch):
    if current_ring() is None:
        pytest.skip("io_uring is forbidden here")
    with (
        Nbdkit("memory", 4 * MIB) as server,
        file_on_fuse(tmp_path / "fuse", server) as path,
        loop_device(path, "--direct-io=on") as node,
    ):
        async with opened(node) as device:
            kept = os.dup(device.lock_fd)
        with start_dying_server(node, kept) as dying, server.paused(), monkeypatch.context() as patch:
            dying.communicate()
            patch.setattr(locking, "LATE_WRITES_SECONDS", 0.05)
            with pytest.raises(FusecacheError, match="has not finished the writes"):
                await identity_of(node, lock_fd=kept)
        async with opened(node, lock_fd=kept) as successor:
            os.close(kept)
            assert await content(successor, 0, 4) == b"late"


async def test_an_open_that_was_cancelled_leaves_no_lock(disk):
    async with opened(disk):
        with trio.move_on_after(0.05), contextlib.suppress(FusecacheError):
            await identity_of(disk)
    identity = None
    with trio.fail_after(60):
        while identity is None:
            with contextlib.suppress(FusecacheError):  # the cancelled open may still be at work
                identity = await identity_of(disk)
    assert identity


async def test_identity_follows_a_rename_and_a_loop_device_but_not_a_copy(disk):
    first = await identity_of(disk)
    moved = disk.rename(disk.with_name("moved"))
    assert await identity_of(moved) == first
    assert await identity_of(shutil.copy(moved, disk)) != first
    with loop_device(moved) as whole, loop_device(moved, "--offset", MIB) as part:
        assert await identity_of(whole) == first != await identity_of(part)


async def test_identity_does_not_depend_on_device_numbers(disk, tmp_path):
    run("mkfs.ext4", "-q", disk)
    identities = set()
    with loop_device(disk) as one, loop_device(disk) as other:
        for node in (one, other):
            with mounted(tmp_path / os.path.basename(node), node) as folder:
                identities.add(await identity_of(sparse_file(folder / "file")))
    assert len(identities) == 1


@pytest.mark.parametrize(
    ("name", "code", "text"),
    [
        ("missing", errno.ENOENT, "No such file"),
        (".", errno.EINVAL, "is a directory"),
        ("fifo", errno.EINVAL, "is a special file"),
        ("a\0b", errno.EINVAL, "is not a path"),
    ],
)
async def test_what_is_no_device_is_refused_with_the_cause(tmp_path, name, code, text):
    os.mkfifo(tmp_path / "fifo")
    with pytest.raises(FusecacheError, match=text) as refusal:
        await identity_of(tmp_path / name)
    assert refusal.value.errno == code
