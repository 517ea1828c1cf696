"""A load that knows each block's latest version, so that a stale block fails it as a garbled one does.

with VerifyingLoad(loop_device, 16 * MIB) as load:
    change_something()
    load.wait_for_progress()
load.verify(backing_file)
"""

import mmap
import os
import random
import struct
import threading
import time

from tests.mounts import wait_until

BLOCK = 4096
LONGEST_RUN = 16
STAMP = struct.Struct("<QQ")


def block_of(number, version):
    """Version 0 is the zeros of a block that was never written."""
    return STAMP.pack(number, version) * (BLOCK // STAMP.size) if version else bytes(BLOCK)


class VerifyingLoad:
    """Threads that read, write and flush, with O_DIRECT, the first `size_bytes` of a zeroed file or device.

    Each thread has a region to itself, so a read has exactly one right answer. Leaving the context reads
    everything once more, and raises the first I/O error or wrong block that any thread met.
    """

    def __init__(self, path, size_bytes, *, threads=4, seed=0, flush_chance=0.01, pause_seconds=0.0005):
        self.path, self.flush_chance, self.pause_seconds = path, flush_chance, pause_seconds
        self.versions = [0] * (size_bytes // BLOCK)
        self.longest_stall_seconds = 0.0
        self.errors = []
        self._done = [0] * threads
        self._stop = threading.Event()
        share = len(self.versions) // threads
        self._threads = [
            threading.Thread(
                target=self._work, args=(n, range(n * share, (n + 1) * share), seed), daemon=True
            )
            for n in range(threads)
        ]

    @property
    def requests(self):
        return sum(self._done)

    def __enter__(self):
        self._fd = os.open(self.path, os.O_RDWR | os.O_DIRECT)
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, kind, *exception):
        self._stop.set()
        for thread in self._threads:
            thread.join()
        os.close(self._fd)
        if kind is None:
            self._raise_errors()
            self.verify(self.path)

    def wait_for_progress(self, requests=20):
        """Returns once every thread has done this many more."""
        goals = [done + requests for done in self._done]
        wait_until(lambda: self.errors or all(map(int.__ge__, self._done, goals)), "the load to go on")
        self._raise_errors()

    def verify(self, path):
        """Asserts that this file or device holds the latest version of every block."""
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            for number in range(len(self.versions)):
                self._compare(number, file.read(BLOCK))

    def _raise_errors(self):
        if self.errors:
            raise self.errors[0]

    def _compare(self, number, data):
        if data != block_of(number, self.versions[number]):
            found = STAMP.unpack_from(data.ljust(STAMP.size, b"\0"))
            raise AssertionError(f"block {number} should have version {self.versions[number]}: found {found}")

    def _work(self, index, region, seed):
        rng, buffer = random.Random(f"{seed}/{index}"), memoryview(mmap.mmap(-1, LONGEST_RUN * BLOCK))
        try:
            while not self._stop.wait(self.pause_seconds):
                first = rng.choice(region)
                run = range(first, min(first + rng.choice((1, 1, 2, 5, LONGEST_RUN)), region.stop))
                began = time.monotonic()
                self._request(rng, run, buffer[: len(run) * BLOCK])
                self.longest_stall_seconds = max(self.longest_stall_seconds, time.monotonic() - began)
                self._done[index] += 1
        except (OSError, AssertionError) as error:
            self.errors.append(error)

    def _request(self, rng, run, buffer):
        if rng.random() < self.flush_chance:
            os.fsync(self._fd)
        elif rng.random() < 0.5:
            buffer[:] = b"".join(block_of(number, self.versions[number] + 1) for number in run)
            assert os.pwrite(self._fd, buffer, run.start * BLOCK) == len(buffer)
            for number in run:
                self.versions[number] += 1
        else:
            assert os.preadv(self._fd, [buffer], run.start * BLOCK) == len(buffer)
            for position, number in enumerate(run):
                self._compare(number, bytes(buffer[position * BLOCK : (position + 1) * BLOCK]))
