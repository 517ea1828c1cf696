"""A hung device or a bug of ours harms only the requests that meet it."""

import errno
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from fusecache.fs.failures import errno_for
from tests.mounts import MIB, is_running, read_at, wait_until, write_at
from tests.nbdkit import Nbdkit

EACH_PATH = pytest.mark.parametrize(
    "flags", [[], pytest.param(["--no-fast-path"], marks=pytest.mark.long)], ids=["fast", "pyfuse3"]
)
READERS = 130  # pyfuse3 would have 99 tasks, and the kernel's queue 12 places

# While the file `bug` exists, each of these raises. A tick that does so takes the whole server down.
BUGS = """
import os
from fusecache.control.tree import ControlTree
from fusecache.engine.io.dispatch import Dispatch
from fusecache.engine.image.upkeep import Upkeep

def plant(owner, name, trigger):
    sound = getattr(owner, name)
    def buggy(*arguments):
        if os.path.exists(trigger):
            os.unlink(trigger)
            raise ZeroDivisionError
        return sound(*arguments)
    setattr(owner, name, buggy)

plant(ControlTree, "read", "{0}/control-bug")
plant(Dispatch, "_work", "{0}/request-bug")
plant(Upkeep, "tick", "{0}/fatal-bug")
"""


def start_reads(pool, mount, name, count):
    """Returns once they all wait for the backing device."""
    fd = os.open(mount.image(name), os.O_RDONLY)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
    reads = [pool.submit(os.pread, fd, 4, n * 65536) for n in range(count)]
    wait_until(lambda: int(mount.read(f"{name}/stats_total/cache_misses")) >= count, "the reads to arrive")
    return fd, reads


@EACH_PATH
def test_a_hung_backing_device_holds_up_neither_the_others_nor_a_stop(scratch, flags):
    scratch.expect_warning("hung", "nbd")
    with Nbdkit("file", scratch.backing("hung")) as remote, ThreadPoolExecutor(READERS) as pool:
        mount = scratch.start(*flags, "--backing", f"hung={remote.uri}", "--set", "io_timeout=3600")
        with remote.paused():
            fd, reads = start_reads(pool, mount, "hung", READERS)
            write_at(mount.image(), MIB, b"unharmed")
            assert read_at(mount.image(), MIB, 8) == b"unharmed"
            assert mount.image("hung").stat().st_size == 64 * MIB
            assert not any(read.done() for read in reads)

            supervisor = mount.supervisor_pid
            os.kill(supervisor, signal.SIGTERM)
            wait_until(lambda: not is_running(supervisor), "the stop")
            assert all(isinstance(read.exception(), OSError) for read in reads)
            os.close(fd)


@EACH_PATH
def test_a_bug_fails_one_request_and_a_crash_fails_none(scratch, flags):
    scratch.expect_warning(r"error: ", "starting a new one", "nbd")
    with Nbdkit("file", scratch.backing("far", content=b"late")) as remote, ThreadPoolExecutor(1) as pool:
        mount = scratch.start(*flags, "--backing", f"far={remote.uri}", patch=BUGS.format(scratch.path))
        server = mount.server_pid
        for bug, call in (("control", mount.status), ("request", lambda: write_at(mount.image(), 1, b"x"))):
            (scratch.path / f"{bug}-bug").touch()
            with pytest.raises(OSError, match="Input/output error"):
                call()
            call()
        assert mount.server_pid == server and "ZeroDivisionError" in mount.log()

        fd = os.open(mount.image("far"), os.O_RDONLY | os.O_DIRECT)  # the page cache would retry a failure
        with remote.paused():
            read = pool.submit(os.pread, fd, 4, 0)
            wait_until(lambda: mount.read("far/stats_total/cache_misses") == "1", "the read to arrive")
            (scratch.path / "fatal-bug").touch()
            wait_until(lambda: not is_running(server), "the crash")
        assert read.result() == b"late"
        os.close(fd)
    assert read_at(mount.image(), 1, 1) == b"x"


def test_no_failure_reaches_the_kernel_as_enosys_or_as_success():
    errors = [OSError(errno.ENOSYS, ""), OSError(), OSError(4000, ""), OSError(errno.ENOSPC, "")]
    assert [errno_for(error) for error in errors] == [errno.EIO] * 3 + [errno.ENOSPC]
