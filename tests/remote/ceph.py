"""A one-node Ceph that keeps its data in memory, listens on loopback only, and lives in one folder."""

import contextlib
import signal
import subprocess
import uuid

from tests.mounts import run, wait_until
from tests.nbdkit import free_port, need

CONFIGURATION = """
[global]
fsid = {fsid}
mon host = [v2:127.0.0.1:{port}]
public addr = 127.0.0.1
cluster addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
keyring = /dev/null
run dir = {folder}
crash dir = {folder}
admin socket =
log file = {folder}/$name.log
mon cluster log file = {folder}/cluster.log
mon data = {folder}/mon
mon data avail crit = 0
osd data = {folder}/osd
osd objectstore = memstore
memstore device bytes = 2147483648
osd pool default size = 1
osd crush chooseleaf type = 0
"""


class Ceph(contextlib.ExitStack):
    def __init__(self, folder):
        need("ceph", "ceph-mon", "ceph-osd", "monmaptool", "rbd", "qemu-nbd")
        super().__init__()
        self.folder, self.configuration = folder, folder / "ceph.conf"

    def start(self):
        fsid, port = uuid.uuid4(), free_port()
        (self.folder / "osd").mkdir(parents=True)
        self.configuration.write_text(CONFIGURATION.format(fsid=fsid, port=port, folder=self.folder))
        monitors = self.folder / "monmap"
        self.run("monmaptool", "--create", "--fsid", fsid, "--addv", "a", f"[v2:127.0.0.1:{port}]", monitors)
        self.run("ceph-mon", "--mkfs", "--id", "a", "--monmap", monitors)
        self._spawn("ceph-mon", "-c", self.configuration, "--id", "a", "--foreground")
        osd_uuid = uuid.uuid4()
        number = self.run("ceph", "osd", "new", osd_uuid).strip()
        self.run("ceph-osd", "--mkfs", "--id", number, "--osd-uuid", osd_uuid)
        self.osd = self._spawn("ceph-osd", "-c", self.configuration, "--id", number, "--foreground")
        self.run("ceph", "osd", "pool", "create", "rbd", 8)

    def run(self, program, *arguments):
        return run(program, "-c", self.configuration, *arguments).stdout

    def export(self, image, socket):
        """Serves an RBD image over NBD, in the way that docs/remote.md gives, and returns the URI."""
        options = ["--persistent", "--shared=2", "--format=raw", "--cache=none", "--discard=unmap"]
        server = self._spawn(
            "qemu-nbd", *options, f"--socket={socket}", f"rbd:rbd/{image}:conf={self.configuration}"
        )
        wait_until(lambda: socket.exists() or server.poll() is not None, "qemu-nbd")
        return f"nbd+unix:///?socket={socket}"

    @contextlib.contextmanager
    def osd_paused(self):
        self.osd.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.osd.send_signal(signal.SIGCONT)

    def _spawn(self, *command):
        process = subprocess.Popen([str(word) for word in command], stdin=subprocess.DEVNULL)
        self.callback(process.wait)
        self.callback(process.kill)
        return process
