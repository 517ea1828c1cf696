"""A page fault fails a dying server's copy of a request, and the kernel does not send that request again."""

import mmap
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.mounts import MIB, read_at

WRITES = 16


@pytest.mark.parametrize(
    ("flags", "kills"),
    [
        ([], 4),
        pytest.param([], 20, marks=pytest.mark.long),
        pytest.param(["--no-fast-path"], 20, marks=pytest.mark.long),
    ],
)
@pytest.mark.long
def test_a_kill_amid_a_new_servers_first_large_writes_fails_none(scratch, flags, kills):
    """The pauses only aim the kill: wherever it falls, the writes must succeed."""
    mount = scratch.start("--mode", "writeback", *flags, cache_size=128 * MIB)
    scratch.expect_warning("starting a new one")
    fd, data = os.open(mount.image(), os.O_RDWR | os.O_DIRECT), mmap.mmap(-1, MIB)
    try:
        with ThreadPoolExecutor(WRITES) as pool:
            for kill in range(kills):
                data[:], server = bytes([kill + 1]) * MIB, mount.server_pid
                os.kill(server, signal.SIGSTOP)
                writes = [pool.submit(os.pwrite, fd, data, 2 * n * MIB) for n in range(WRITES)]
                time.sleep(0.05)
                os.kill(server, signal.SIGCONT)
                time.sleep(0.0003 + (0.001 if flags else 0.005) * kill / kills)
                os.kill(server, signal.SIGKILL)
                assert [write.result() for write in writes] == [MIB] * WRITES
                assert all(read_at(mount.image(), 2 * n * MIB, MIB) == data[:] for n in range(WRITES))
                mount.kill_server()  # its successor has used its memory by now
    finally:
        os.close(fd)
