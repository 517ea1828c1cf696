"""The kernel splits a write into requests, and hides the failure of a later one behind a short count."""

import contextlib
import errno
import mmap
import os

import pytest

from tests.mounts import MIB, run
from tests.nbdkit import Nbdkit

EDGE = 4 * MIB
EACH_PATH = pytest.mark.parametrize(
    "flags", [[], pytest.param(["--no-fast-path"], marks=pytest.mark.long)], ids=["fast", "pyfuse3"]
)


@contextlib.contextmanager
def failing_from_the_edge(scratch, flags, error="EIO"):
    scratch.expect_warning("a write of .* failed")
    backing = scratch.backing(size=2 * EDGE)
    with Nbdkit(
        "eval",
        f"get_size=echo {2 * EDGE}",
        f"pread=dd if={backing} skip=$4 count=$3 bs=1M iflag=skip_bytes,count_bytes status=none",
        f"pwrite=if [ $(($4 + $3)) -gt {EDGE} ]; then cat > /dev/null; echo {error} >&2; exit 1; fi; "
        f"dd of={backing} seek=$4 bs=1M oflag=seek_bytes conv=notrunc status=none",
        "flush=true",
    ) as remote:
        devices = ["--cache", scratch.cache(), "--backing", f"data={remote.uri}"]
        mount = scratch.mount(*devices, "--mode", "writethrough", *flags)
        yield mount
        mount.umount()


@contextlib.contextmanager
def opened(path, flags=0):
    fd = os.open(path, os.O_RDWR | flags)
    try:
        yield fd
    finally:
        os.close(fd)


def errno_of(call, *arguments):
    try:
        call(*arguments)
    except OSError as error:
        return error.errno
    return 0


@EACH_PATH
@pytest.mark.parametrize("error", ["EIO", "ENOSPC"])
@pytest.mark.long
def test_a_short_write_fails_the_next_fsync_and_the_writers_own(scratch, flags, error):
    code = getattr(errno, error)
    with (
        failing_from_the_edge(scratch, flags, error) as mount,
        opened(mount.image()) as writer,
        opened(mount.image()) as other,
    ):
        assert errno_of(os.pwrite, writer, b"x" * 4096, EDGE) == code
        assert errno_of(os.fsync, writer) == 0  # the writer saw that failure

        assert os.pwrite(writer, b"x" * 8192, EDGE - 1024) == 1024
        assert [errno_of(os.fsync, fd) for fd in (other, other, writer, writer)] == [code, 0, code, 0]

        with opened(mount.image(), os.O_SYNC) as synchronous:
            assert errno_of(os.pwrite, synchronous, b"x" * 8192, EDGE - 1024) == code
        with opened(mount.image(), os.O_DIRECT) as direct:
            cut = errno_of(os.pwrite, direct, mmap.mmap(-1, 2 * MIB), EDGE - MIB)
            assert (cut or errno_of(os.fsync, direct)) == code


@EACH_PATH
def test_a_short_write_is_reported_after_a_close_and_a_takeover(scratch, flags):
    with failing_from_the_edge(scratch, flags) as mount:
        with opened(mount.image()) as fd:
            assert os.pwrite(fd, b"x" * 8192, EDGE - 1024) == 1024
        mount.kill_server()
        with opened(mount.image()) as fd:
            assert [errno_of(os.fsync, fd) for _ in range(2)] == [errno.EIO, 0]


def test_a_buffered_loop_device_does_not_take_a_short_write_for_a_whole_one(scratch):
    with failing_from_the_edge(scratch, []) as mount:
        loop = scratch.losetup(mount.image())
        where = [f"of={loop}", f"seek={EDGE - 1024}", "bs=8k", "count=1", "oflag=direct,seek_bytes"]
        assert "Input/output error" in run("dd", "if=/dev/zero", *where, "conv=fsync", status=1).stderr
        run("losetup", "--detach", loop)
