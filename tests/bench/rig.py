"""Scratch files, programs and mounts for one part of the benchmark, all undone when it ends."""

import contextlib
import itertools
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from fusecache.fs import mounttable

KIB, MIB, GIB, TIB = 1 << 10, 1 << 20, 1 << 30, 1 << 40
COMMAND_SECONDS = 900


class BenchError(Exception):
    pass


@dataclass(frozen=True)
class Settings:
    tmpfs: Path
    disk: Path
    rounds: int
    seconds: float
    short: bool
    second_disk: Path | None = None

    def size(self, full_bytes: int) -> int:
        return full_bytes // 16 if self.short else full_bytes


def run(*command: object) -> str:
    words = [str(word) for word in command]
    try:
        result = subprocess.run(words, capture_output=True, text=True, timeout=COMMAND_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise BenchError(f"{words[0]}: {error}") from None
    if result.returncode:
        raise BenchError(
            f"`{' '.join(words)[:200]}` failed: {(result.stderr or result.stdout).strip()[-500:]}"
        )
    return result.stdout


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            raise BenchError(f"gave up waiting for {what}")
        time.sleep(0.002)


def process_figure(pid: int, file: str, name: str) -> int:
    """A number from /proc/PID/status or /proc/PID/io."""
    lines = Path(f"/proc/{pid}/{file}").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))


def cpu_seconds(pids: list[int]) -> float:
    """Of all threads, in user space and in the kernel. The clock's id is that of clock_getcpuclockid(3)."""
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)


class Rig(contextlib.ExitStack):
    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.settings = settings
        self.tmpfs, self.disk = self._scratch(settings.tmpfs), self._scratch(settings.disk)
        self.second_disk = self._scratch(settings.second_disk) if settings.second_disk else self.disk
        self._numbers = itertools.count()
        os.environ["FUSECACHE_STATE_DIR"] = str(self.tmpfs / "state")

    def path(self, parent: Path, name: str) -> Path:
        return parent / f"{name}{next(self._numbers)}"

    def folder(self, parent: Path, name: str) -> Path:
        path = self.path(parent, name)
        path.mkdir()
        return path

    def sparse_file(self, parent: Path, size_bytes: int) -> Path:
        path = self.folder(parent, "file") / "data"
        with path.open("wb") as file:
            file.truncate(size_bytes)
        return path

    def written_file(self, parent: Path, size_bytes: int, *, zeros: bool = False) -> Path:
        """Has all of its blocks, so that neither reads nor writes meet a hole."""
        if shutil.disk_usage(parent).free < size_bytes:
            raise BenchError(f"{parent.parent} is too small; name another place, or use --short")
        path = self.sparse_file(parent, size_bytes)
        chunk = bytes(MIB) if zeros else os.urandom(MIB)
        with path.open("r+b", buffering=0) as file:
            for offset in range(0, size_bytes, MIB):
                file.write(chunk[: size_bytes - offset])
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return path

    def spawn(self, *command: object, ready: Callable[[], object]) -> int:
        """Starts a server in a session of its own, so that Ctrl-C leaves it for an orderly clean-up."""
        words, log = [str(word) for word in command], self.path(self.tmpfs, "log")
        if shutil.which(words[0]) is None:
            raise BenchError(f"{words[0]} is not installed; `make bench` installs it")
        with log.open("wb") as output:
            process = subprocess.Popen(
                words, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True
            )
        self.callback(process.wait)
        self.callback(process.kill)
        wait_until(lambda: process.poll() is not None or ready(), words[0])
        if process.returncode is not None:
            raise BenchError(f"{words[0]} did not start: {log.read_text().strip()[-500:]}")
        return process.pid

    def serve(self, mountpoint: Path, *command: object) -> int:
        self.callback(subprocess.run, ["fusermount3", "-uzq", mountpoint], check=False)
        return self.spawn(*command, ready=lambda: is_mounted(mountpoint))

    def loop(self, file: Path) -> Path:
        node = run("losetup", "--find", "--show", "--direct-io=on", file).strip()
        self.callback(run, "losetup", "--detach", node)
        return Path(node)

    def _scratch(self, parent: Path) -> Path:
        path = Path(tempfile.mkdtemp(prefix="fusecache-bench-", dir=parent)).resolve()
        self.callback(shutil.rmtree, path, ignore_errors=True)
        return path


def is_mounted(path: Path) -> bool:
    return any(mount.path == str(path) for mount in mounttable.mounts())
