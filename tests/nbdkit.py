"""A real nbdkit for tests, on a Unix socket or on loopback."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from tests.mounts import require


def need(*programs):
    for program in programs:
        require(shutil.which(program), f"{program} is not installed")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Nbdkit:
    """`with Nbdkit("--filter=delay", "file", path, "rdelay=10ms") as server:`, then use `server.uri`."""

    def __init__(self, *arguments, tcp=False):
        need("nbdkit")
        self.arguments = [str(each) for each in arguments]
        self.folder = Path(tempfile.mkdtemp(prefix="nbdkit-"))  # a socket's path must be short
        self.socket = self.folder / "socket"
        self.port = free_port() if tcp else None
        self.uri = f"nbd://127.0.0.1:{self.port}" if tcp else f"nbd+unix:///?socket={self.socket}"
        self.process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.kill()
        shutil.rmtree(self.folder)

    def start(self):
        ready, log = self.folder / "pid", self.folder / "log"
        ready.unlink(missing_ok=True)
        self.socket.unlink(missing_ok=True)
        address = ["-i", "127.0.0.1", "-p", str(self.port)] if self.port else ["-U", str(self.socket)]
        with log.open("ab") as errors:
            command = ["nbdkit", "--foreground", "--pidfile", str(ready), *address, *self.arguments]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=errors)
        while not ready.exists():
            assert self.process.poll() is None, log.read_text()
            time.sleep(0.005)

    def kill(self):
        self.process.kill()
        self.process.wait()

    @contextlib.contextmanager
    def paused(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)
