"""NBD servers that stall, grow, or have limits of their own, behind a real mount."""

import contextlib
import os
import socket
import subprocess
import threading
import time

import pytest

from fusecache.devices.core import Buffer, Op
from tests.devices.scratch import opened
from tests.mounts import MIB, read_at, run, wait_until, write_at
from tests.nbdkit import Nbdkit, free_port, need
from tests.remote.test_mounted import OUTAGE, mount_over, read_direct

IMPATIENT = "from fusecache.devices import libnbd; libnbd.SILENCE_SECONDS = 1"


class Relay:
    """A TCP port before an nbdkit. While `stalled`, what is sent on the connections of that moment waits."""

    def __init__(self, server):
        self._server, self._gates, self._sockets = server, [], []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        self.uri = f"nbd://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        for each in (self._listener, *self._sockets):
            with each, contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    @contextlib.contextmanager
    def stalled(self):
        gates = list(self._gates)
        for gate in gates:
            gate.clear()
        try:
            yield
        finally:
            for gate in gates:
                gate.set()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                upstream, gate = socket.socket(socket.AF_UNIX), threading.Event()
                self._sockets += [client, upstream]
                upstream.connect(str(self._server.socket))
                gate.set()
                self._gates.append(gate)
                for ends in ((client, upstream), (upstream, client)):
                    threading.Thread(target=self._copy, args=(*ends, gate), daemon=True).start()

    @staticmethod
    def _copy(source, sink, gate):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                gate.wait()
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_WR)


def succeeds(call, *arguments):
    try:
        call(*arguments)
    except OSError:
        return False
    return True


def test_a_write_that_a_stalled_server_still_holds_never_lands_on_a_flushed_one(scratch):
    scratch.expect_warning(*OUTAGE, "may be lost", "may have been lost")
    disk, old, new = scratch.backing(), b"o" * 4096, b"n" * 4096
    with Nbdkit("file", disk) as server, contextlib.closing(Relay(server)) as relay:
        words = ["--backing", f"data={relay.uri}", "--mode", "writethrough", "--set", "io_timeout=1"]
        mount = scratch.mount("--cache", scratch.cache(), *words, patch=IMPATIENT)
        write_at(mount.image(), 0, bytes(4096))

        def write(offset, data):
            fd = os.open(mount.image(), os.O_WRONLY | os.O_DIRECT)
            succeeds(os.pwrite, fd, Buffer.copy_of(data), offset)  # aligned, or it is split inside a sector
            os.close(fd)

        with relay.stalled():
            writers = [
                threading.Thread(target=write, args=(n * MIB, b"x" * MIB if n else old)) for n in range(9)
            ]
            for writer in writers:
                writer.start()
                time.sleep(0.05)
            for writer in writers:
                writer.join()
            time.sleep(1)  # well past the time for which a silent host is borne
            was_flushed = succeeds(write_at, mount.image(), 0, new)
        wait_until(lambda: read_at(disk, 0, 4096) == old, "the old write")
        assert not was_flushed and "connection lost" not in mount.log()
        wait_until(lambda: succeeds(write_at, mount.image(), 0, new), "writes to work again")
        mount.umount()
    assert read_at(disk, 0, 4096) == new


@pytest.mark.parametrize("op", [Op.READ, Op.WRITE, Op.ZERO])
async def test_a_silent_host_is_given_up_only_while_it_holds_no_write(op):
    def patience_ms():
        return device._connection.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT)

    with Nbdkit("memory", "1M", tcp=True) as server:
        async with opened(server.uri) as device:
            with server.paused():
                io = device.begin(op, 0, 4096, Buffer(4096))
                assert patience_ms() == 30_000 if op == Op.READ else patience_ms() > 7 * 86_400_000
            await io.result()
            assert patience_ms() == 30_000


def discard(path, offset, length):
    run("fallocate", "--punch-hole", "--offset", offset, "--length", length, path)


@pytest.mark.parametrize("cluster", ["64K", "2M"])
@pytest.mark.long
def test_discards_of_any_alignment_on_qcow2_leave_the_large_ones_working(scratch, cluster):
    need("qemu-nbd")
    disk, ready = scratch.path / "disk.qcow2", scratch.path / "pid"
    run("qemu-img", "create", "-f", "qcow2", "-o", f"cluster_size={cluster}", disk, "112M")
    marks = [0, 33 * MIB, 40 * MIB, 72 * MIB, 76 * MIB]
    run("qemu-io", *(word for at in marks for word in ("-c", f"write -P 120 {at} 64k")), disk)
    port = free_port()
    options = ["--persistent", "--discard=unmap", "--bind=127.0.0.1", f"--port={port}", f"--pid-file={ready}"]
    with subprocess.Popen(["qemu-nbd", *options, disk]) as server:
        try:
            wait_until(ready.exists, "qemu-nbd")
            mount = mount_over(scratch, f"nbd://127.0.0.1:{port}")
            ranges = [(0, 32 * MIB), (33 * MIB, 4096), (40 * MIB + 4096, 32 * MIB), (76 * MIB, 32 * MIB)]
            for offset, length in ranges:
                discard(mount.image(), offset, length)
            found = [read_at(mount.image(), at + 4095, 2) for at in marks]
            assert found == [b"\0\0", b"\0x", b"x\0", b"\0x", b"\0\0"]
            mount.umount()
        finally:
            server.terminate()


async def test_zeroing_is_cheap_again_once_a_fast_zero_works(tmp_path):
    slow = tmp_path / "slow"
    zero = f'zero=case "$5" in *fast*) if [ -e {slow} ]; then echo ENOTSUP >&2; exit 1; fi; esac'
    abilities = ["can_fast_zero=exit 0", "trim=exit 0", "pread=exit 1", "pwrite=exit 1"]
    with Nbdkit("eval", "get_size=echo 8M", zero, *abilities) as server:
        async with opened(server.uri) as device:
            slow.touch()
            await device.zero(0, 8 * MIB)
            assert not device.zeroes_cheaply
            slow.unlink()
            await device.zero(0, 8 * MIB)
            assert device.zeroes_cheaply


@pytest.mark.parametrize(
    ("before", "after"),
    [(32 * MIB + 100, 48 * MIB), (32 * MIB, 48 * MIB + 100), (32 * MIB + 100, 32 * MIB + 200)],
)
@pytest.mark.long
def test_an_export_grows_from_and_to_any_size(scratch, before, after):
    scratch.expect_warning(*OUTAGE)
    disk = scratch.backing(size=before, content=b"o" * 2 * MIB)
    with Nbdkit("file", disk) as server:
        mount = mount_over(scratch, server.uri)
        write_at(mount.image(), before - 3, b"old")
        write_at(disk, before, b"g" * 50)
        os.truncate(disk, after)
        mount.run("grow", "data")
        assert mount.image().stat().st_size == after
        assert read_direct(mount.image(), MIB) == b"o" * 4096
        write_at(mount.image(), after - 3, b"new")
        mount.umount()
    assert read_at(disk, before - 3, 54) == b"old" + b"g" * 50 + b"\0"
    assert read_at(disk, after - 4, 5) == b"\0new"


def limits(minimum, maximum):
    sizes = [f"blocksize-minimum={minimum}", "blocksize-preferred=512", f"blocksize-maximum={maximum}"]
    return [*sizes, "blocksize-error-policy=error"]


@pytest.mark.parametrize(("before", "after"), [((512, "2K"), (512, "2K")), ((1, "1M"), (512, 512))])
@pytest.mark.long
def test_a_server_with_a_small_payload_is_recognised_after_its_restart(scratch, before, after):
    scratch.expect_warning(*OUTAGE)
    content = os.urandom(2 * MIB)
    plugin = ["--filter=blocksize-policy", "file", str(scratch.backing(content=content))]
    with Nbdkit(*plugin, *limits(*before)) as server:
        mount = mount_over(scratch, server.uri)
        server.kill()
        server.arguments = plugin + limits(*after)
        server.start()
        wait_until(lambda: "connected again" in mount.log(), "the new connection")
        assert read_direct(mount.image(), MIB) == content[MIB:][:4096]
        mount.umount()
