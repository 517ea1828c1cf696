"""Real mounts for tests, by way of the `scratch` fixture:

    def test_something(scratch):
        mount = scratch.start("--mode", "writeback")  # a new cache, and a backing file named `data`
        write_at(mount.image(), 0, b"text")

Afterwards everything under the scratch folder is unmounted, detached and deleted. Before that, every cache
that was mounted must pass `fusecache check`, and the log may hold no warning but those expected.
"""

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import trio

from fusecache.fs import mounting, mounttable
from fusecache.fs.logs import default_log_path, open_log
from fusecache.fs.loops import Loop, loops_over
from fusecache_cli import main as cli

MIB = 1 << 20
FUSECACHE = [sys.executable, "-m", "fusecache_cli"]
COMMAND_SECONDS = 90
WARNING = re.compile(r"^\S+ \S+ (warning|error|critical): ")


def require(condition, reason):
    """Skips a test that cannot run here, except in CI, where that is a failure."""
    if not condition:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def require_root():
    require(os.geteuid() == 0 and os.path.exists("/dev/loop-control"), "needs root and loop devices")


def why_no_mounts():
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        return "needs access to /dev/fuse"
    return "" if os.geteuid() == 0 or shutil.which("fusermount3") else "needs fusermount3"


def run(*command, status=0, timeout=COMMAND_SECONDS, **options):
    """Runs a program under a time limit, and insists on its exit status unless that is None."""
    words = [str(word) for word in command]
    result = subprocess.run(
        words, capture_output=True, text=True, errors="backslashreplace", timeout=timeout, **options
    )
    assert status in (None, result.returncode), (
        f"{' '.join(words)} exited with {result.returncode}\n{result.stdout[-2000:]}{result.stderr[-4000:]}"
    )
    return result


def fusecache(*arguments, **options):
    result = run(*FUSECACHE, *arguments, **options)
    assert "Traceback" not in result.stderr and "internal error" not in result.stderr, result.stderr
    return result


def _offline(*arguments):
    """Saves the start of an interpreter, which is most of a small format or check, where that can be done."""
    if trio.lowlevel.in_trio_run() or threading.current_thread() is not threading.main_thread():
        fusecache(*arguments)
    else:
        assert cli.run([str(word) for word in arguments]) == 0, arguments


def wait_until(condition, what="the condition", seconds=60):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return value


def write_at(path, offset, data, sync=True):
    """Writes in place: an image cannot be truncated, as Path.write_bytes would."""
    with open(path, "r+b") as file:
        file.seek(offset)
        # A copy, as the kernel splits a write at each page that was never touched, such as those of bytes(n).
        file.write(bytearray(data))
        file.flush()
        if sync:
            os.fsync(file.fileno())


def read_at(path, offset, length):
    with open(path, "rb") as file:
        file.seek(offset)
        return file.read(length)


def is_running(pid):
    """A process whose first thread is a zombie holds its files until the others have ended too."""
    try:
        return _status_of(pid)[0] != "Z" or len(os.listdir(f"/proc/{pid}/task")) > 1
    except OSError:
        return False


def _status_of(pid):
    return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()


class Mount:
    """A running mount. Control files are named by their path below MNT/control."""

    def __init__(self, scratch, path, process=None):
        self.scratch, self.path, self.process = scratch, path, process
        self.control = path / "control"

    def image(self, name="data"):
        return self.path / name

    def read(self, file):
        return (self.control / file).read_text().removesuffix("\n")

    def write(self, file, value):
        (self.control / file).write_text(f"{value}\n")

    def status(self):
        return json.loads(self.read("pool/status"))

    def device(self, name="data"):
        return next(each for each in self.status()["devices"] if each["name"] == name)

    def run(self, command, *arguments, **options):
        """`fusecache COMMAND MNT ARGUMENTS`."""
        return fusecache(command, self.path, *arguments, **options)

    def umount(self, *arguments, **options):
        with contextlib.suppress(OSError):
            self.scratch.adopt(self)
        return self.run("umount", *arguments, **options)

    def loop(self, name="data"):
        require_root()
        return self.scratch.adopt_loop(self.run("loop", name).stdout.strip())

    def log(self):
        return default_log_path(self.scratch.state, str(self.path)).read_text()

    @property
    def server_pid(self):
        return self.status()["pid"]

    @property
    def supervisor_pid(self):
        return int(_status_of(self.server_pid)[1])

    def kill_server(self):
        """SIGKILL; returns once its successor answers."""
        self.scratch.expect_warning("starting a new one")
        old = self.server_pid
        os.kill(old, signal.SIGKILL)
        wait_until(lambda: not is_running(old) and self.server_pid != old, "a new server")

    def crash(self):
        """SIGKILL to supervisor and server alike, which leaves a dead mount."""
        pids = [self.supervisor_pid, self.server_pid]
        os.kill(pids[1], signal.SIGSTOP)  # or it would notice that it is alone, and stop cleanly
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        wait_until(lambda: not any(map(is_running, pids)), "the end of the mount's processes")


class Scratch:
    def __init__(self, path, state, seconds):
        self.path, self.state = Path(path), Path(state)
        self._loops, self._processes, self._pools, self._expected = {}, [], {}, []
        self._checks = True
        # No signal interrupts a request that a server has read; only the server's end does.
        self._watchdog = threading.Timer(seconds, self._kill_mounts)

    def backing(self, name="data", size=64 * MIB, content=b""):
        """A sparse file NAME.img."""
        path = self.path / f"{name}.img"
        path.write_bytes(content)
        os.truncate(path, max(size, len(content)))
        return path

    def cache(self, name="cache", size=32 * MIB, *arguments):
        """A formatted file NAME.bin."""
        path = self.path / f"{name}.bin"
        _offline("format", path, "--size", size, *arguments)
        return path

    def start(self, *arguments, cache_size=32 * MIB, size=64 * MIB, content=b"", **options):
        """Makes cache.bin and data.img, and mounts them."""
        cache, backing = self.cache(size=cache_size), self.backing(size=size, content=content)
        return self.mount("--cache", cache, "--backing", f"data={backing}", *arguments, **options)

    def mountpoint(self, name="mnt"):
        with contextlib.suppress(FileExistsError):
            os.mkdir(self.path / name)
        return self.path / name

    def mount(self, *arguments, at="mnt", foreground=False, patch=None, **options):
        """`fusecache mount MNT ARGUMENTS`; with no arguments, that is `--cache cache.bin`.

        `patch` is Python source that runs first, and so holds for the supervisor and all its servers.
        """
        path = self.mountpoint(at)
        words = [str(word) for word in arguments or ("--cache", self.path / "cache.bin")]
        if foreground:
            mount = self._mount_in_foreground(path, words, options)
        elif patch:
            mount, source = Mount(self, path), f"{patch}\nfrom fusecache_cli.main import main\nmain()"
            run(sys.executable, "-c", source, "mount", path, *words, **options)
        else:
            mount = Mount(self, path)
            mount.result = fusecache("mount", path, *words, **options)
        return self.adopt(mount)

    def adopt(self, mount):
        """Has the mount's cache devices, as they are now, checked at the end."""
        status = mount.status()
        self._pools[status["pool"]["uuid"]] = [cache["path"] for cache in status["caches"]]
        return mount

    def mount_filesystem(self, device, *options, at="fs"):
        require_root()
        run("mount", *options, device, self.mountpoint(at))
        return self.path / at

    def losetup(self, file, *options):
        require_root()
        return self.adopt_loop(run("losetup", "--find", "--show", *options, file).stdout.strip())

    def adopt_loop(self, node):
        """Has a loop device detached at the end, even if its path no longer shows that it is ours."""
        self._loops[node] = _attachment(node)
        return node

    def expect_warning(self, *patterns):
        """Allows warnings and errors in the log that match one of these regular expressions."""
        self._expected += patterns

    def skip_check(self):
        """For a test that leaves a cache damaged or missing on purpose."""
        self._checks = False

    def __enter__(self):
        self._watchdog.start()
        return self

    def __exit__(self, *exception):
        try:
            ended = self._take_down()
            logs = "".join(log.read_text() for log in sorted(self.state.glob("log/*.log")))
            print(logs)
            assert ended, "a mount did not stop on SIGTERM"
            warnings = [line for line in logs.splitlines() if WARNING.match(line)]
            unexpected = [line for line in warnings if not any(re.search(e, line) for e in self._expected)]
            assert not unexpected, f"unexpected in the log: {unexpected[0]}"
            for caches in filter(None, self._pools.values() if self._checks else ()):
                _offline("check", *caches)
        finally:
            self._watchdog.cancel()
            if not self._mounts():
                shutil.rmtree(self.path, ignore_errors=True)

    def _mount_in_foreground(self, path, words, options):
        log_fd = open_log(default_log_path(self.state, str(path)))
        process = subprocess.Popen(
            [*FUSECACHE, "mount", path, "--foreground", *words], stderr=log_fd, **options
        )
        os.close(log_fd)
        self._processes.append(process)
        mount = Mount(self, path, process)
        wait_until(lambda: process.poll() is not None or os.path.exists(mount.control), "the mount")
        assert process.returncode is None, mount.log()
        return mount

    def _mounts(self):
        return [each for each in mounttable.mounts()[::-1] if mounttable.lies_in(each.path, str(self.path))]

    def _take_down(self):
        """From the top: filesystems, loop devices, servers, and their mounts."""
        for mount in self._mounts():
            if mounttable.disks_under(mounttable.block_device_of(mount))[0].exists():
                run("umount", "--lazy", mount.path, status=None)
        for loop in loops_over(str(self.path)):
            if any(mounttable.lies_in(loop.file, each.path) for each in self._mounts()):
                run("losetup", "--detach", loop.node, status=None)
        ended = self._end_mounts()
        self._detach_loops()
        for mount in self._mounts():
            mounting.unmount(mount.path, lazy=True)
        for process in self._processes:
            process.wait()
        return ended

    def _detach_loops(self):
        ours = {loop.node for loop in loops_over(str(self.path))}
        for node in ours | {node for node, then in self._loops.items() if _attachment(node) == then}:
            run("losetup", "--detach", node, status=None)

    def _end_mounts(self):
        pids = self._signal_mounts(signal.SIGTERM)
        try:
            return wait_until(lambda: not any(map(is_running, pids)), seconds=45)
        except AssertionError:
            self._kill_mounts()
            return False

    def _kill_mounts(self):
        while self._signal_mounts(signal.SIGKILL):
            time.sleep(0.1)

    def _signal_mounts(self, number):
        """This test's mount processes are those that carry its state directory in their environment."""
        mark, pids = b"FUSECACHE_STATE_DIR=" + bytes(self.state), []
        for process in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                is_mount = re.search(rb"\0mount\0|mount\.fusecache", (process / "cmdline").read_bytes())
                if is_mount and mark in (process / "environ").read_bytes().split(b"\0"):
                    os.kill(int(process.name), number)
                    pids.append(int(process.name))
        return pids


def _attachment(node):
    """Changes when a loop device is detached, after which its number may be another test's."""
    return (Loop(node, "").folder / "diskseq").read_text()
