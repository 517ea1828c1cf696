"""Real files, loop devices and filesystems for the tests of devices."""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

import trio

from fusecache.devices.opening import open_device
from tests.mounts import MIB, require, require_root, run, wait_until, why_no_mounts
from tests.nbdkit import need


def sparse_file(path, size_bytes=4 * MIB):
    with path.open("wb") as file:
        file.truncate(size_bytes)
    return path


@contextlib.contextmanager
def folder_in(parent):
    with tempfile.TemporaryDirectory(dir=parent, prefix="fusecache-test-") as folder:
        yield Path(folder)


@contextlib.contextmanager
def loop_device(path, *options):
    require_root()
    node = run("losetup", "--find", "--show", *options, path).stdout.strip()
    try:
        yield node
    finally:
        run("losetup", "--detach", node)


@contextlib.contextmanager
def mounted(folder, *arguments):
    require_root()
    folder.mkdir()
    run("mount", *arguments, folder)
    try:
        yield folder
    finally:
        run("umount", "--lazy", folder)


@contextlib.contextmanager
def file_on_fuse(folder, server):
    """A file whose transfers hang while that nbdkit is paused."""
    need("nbdfuse")
    require(not why_no_mounts(), why_no_mounts())
    folder.mkdir()
    process = subprocess.Popen(["nbdfuse", str(folder / "disk"), server.uri])
    try:
        wait_until((folder / "disk").exists, "nbdfuse")
        yield folder / "disk"
    finally:
        run("fusermount3", "-uz", folder)
        process.kill()
        process.wait()


@contextlib.asynccontextmanager
async def opened(location, **options):
    """Raises what `open_device` or the body raises, rather than a group around it."""
    try:
        async with trio.open_nursery() as nursery:
            device = await open_device(str(location), nursery, **options)
            try:
                yield device
            finally:
                await device.aclose()
    except BaseExceptionGroup as group:
        raise group.exceptions[0] from None


async def content(device, offset, length):
    return bytes((await device.read(offset, length)).view())


async def until(condition):
    with trio.fail_after(60):
        while not condition():
            await trio.sleep(0.005)


DYING_SERVER = """
import os, sys, trio
from fusecache.devices.core import Buffer, Op
from fusecache.devices.opening import open_device
async def main():
    async with trio.open_nursery() as nursery:
        device = await open_device(sys.argv[1], nursery, lock_fd=int(sys.argv[2]))
        print(flush=True)
        sys.stdin.read()
        write = device.begin(Op.WRITE, 0, 4096, Buffer.copy_of(b"late" * 1024))
        await trio.lowlevel.checkpoint()
        os.kill(os.getpid(), 9)
trio.run(main)
"""


def start_dying_server(location, lock_fd):
    """Has the device open. At `communicate` it begins to write "late" at offset 0, and is killed."""
    command = [sys.executable, "-c", DYING_SERVER, str(location), str(lock_fd)]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, pass_fds=[lock_fd])
    assert process.stdout.readline()
    return process
