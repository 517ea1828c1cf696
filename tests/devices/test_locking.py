"""A device has one user, and a second one is told who."""

import errno
import fcntl
import os
import subprocess

import pytest

from fusecache.devices import locking
from fusecache.errors import FusecacheError
from tests.devices.scratch import loop_device, mounted, opened, sparse_file, start_dying_server
from tests.mounts import run
from tests.nbdkit import Nbdkit

FIRST = "the mount at /mnt/first one"


@pytest.fixture
def disk(tmp_path):
    return sparse_file(tmp_path / "disk")


async def refusal_of(location, **options):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(FusecacheError) as refusal:
        patch.setattr(locking, "PATIENCE_SECONDS", 0)
        async with opened(location, **options):
            pass
    assert refusal.value.errno == errno.EBUSY
    return str(refusal.value)


async def test_a_second_user_of_a_file_is_told_the_first_under_any_name(disk, tmp_path):
    (tmp_path / "soft").symlink_to(disk)
    (tmp_path / "hard").hardlink_to(disk)
    async with opened(disk, user=FIRST):
        for name in ("disk", "soft", "hard"):
            assert f"{FIRST} (process {os.getpid()})" in await refusal_of(tmp_path / name)
        assert FIRST in await refusal_of(disk, read_only=True)


async def test_a_file_and_its_loop_devices_are_one_disk(disk):
    with loop_device(disk) as one, loop_device(disk) as other:
        for first, second in [(disk, one), (one, disk), (one, one), (one, other)]:
            async with opened(first, user=FIRST):
                assert FIRST in await refusal_of(second)


async def test_a_block_device_is_claimed_from_the_kernel(disk):
    with loop_device(disk) as node:
        async with opened(node):
            with pytest.raises(OSError, match="busy"):
                os.open(node, os.O_RDONLY | os.O_EXCL)


async def test_a_mounted_disk_is_refused_and_so_is_the_file_beneath(disk, tmp_path):
    run("mkfs.ext4", "-q", disk)
    with loop_device(disk) as node, mounted(tmp_path / "ext4", node) as folder:
        assert f"the filesystem at {folder}" in await refusal_of(node)
        assert node in await refusal_of(disk)


async def test_another_program_with_a_lock_is_named(disk):
    with disk.open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        holder = subprocess.Popen(["cat"], stdin=subprocess.PIPE, pass_fds=[file.fileno()])
    with holder:
        assert f"cat (process {holder.pid})" in await refusal_of(disk)


async def test_readers_share_a_file_and_keep_a_writer_out(disk):
    async with opened(disk, read_only=True, user="check"), opened(disk, read_only=True, user="check"):
        assert "check" in await refusal_of(disk)


@pytest.fixture(params=["file", "block", "nbd"])
def location(request, disk):
    if request.param == "file":
        yield disk
    elif request.param == "block":
        with loop_device(disk) as node:
            yield node
    else:
        with Nbdkit("file", disk) as server:
            yield server.uri


async def test_a_kept_lock_outlives_its_server_and_admits_only_the_successor(location):
    async with opened(location) as device:
        kept = os.dup(device.lock_fd)
    try:
        start_dying_server(location, kept).communicate()
        await refusal_of(location)
        async with opened(location, lock_fd=kept, user=FIRST) as successor:
            await successor.write(0, b"next")
            assert FIRST in await refusal_of(location)
    finally:
        os.close(kept)
    async with opened(location):
        pass
