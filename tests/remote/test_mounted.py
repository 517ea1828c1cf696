"""An NBD backing device behind a real mount."""

import errno
import mmap
import os
import re

import pytest

from tests.load import VerifyingLoad
from tests.mounts import MIB, fusecache, read_at, wait_until, write_at
from tests.nbdkit import Nbdkit

OUTAGE = ("connection lost", "cannot reconnect", "failed", "no answer")


def read_direct(path, offset):
    """Past the kernel's page cache, so that the answer is the mount's."""
    with open(os.open(path, os.O_RDONLY | os.O_DIRECT), "rb") as file, mmap.mmap(-1, 4096) as block:
        os.preadv(file.fileno(), [block], offset)
        return block[:]


def mount_over(scratch, uri, mode="writeback", *more):
    return scratch.mount("--cache", scratch.cache(), "--backing", f"data={uri}", "--mode", mode, *more)


def test_a_load_survives_a_restart_of_nbdkit_and_a_takeover(scratch):
    scratch.expect_warning(*OUTAGE)
    disk = scratch.backing()
    with Nbdkit("--filter=delay", "file", disk, "rdelay=1ms", "wdelay=1ms", tcp=True) as server:
        mount = mount_over(scratch, server.uri)
        with VerifyingLoad(mount.loop(), 4 * MIB) as load:
            load.wait_for_progress()
            server.kill()
            server.start()
            load.wait_for_progress()
            mount.kill_server()
            load.wait_for_progress()
        mount.umount()
    load.verify(disk)


def test_hits_go_on_while_the_server_is_gone_and_dirty_data_drains_on_its_return(scratch):
    scratch.expect_warning(*OUTAGE)
    disk = scratch.backing(content=b"o" * 2 * MIB)
    with Nbdkit("file", disk) as server:
        mount = mount_over(scratch, server.uri)
        mount.write("data/writeback_running", 0)
        mount.write("data/io_timeout", 1)
        write_at(mount.image(), 0, b"n" * 4096)
        server.kill()
        write_at(mount.image(), 4096, b"m" * 4096)
        assert read_direct(mount.image(), 0) == b"n" * 4096
        with pytest.raises(OSError) as failure:
            read_direct(mount.image(), MIB)
        assert failure.value.errno == errno.EIO
        server.start()
        mount.write("data/writeback_delay", 0)
        mount.write("data/writeback_running", 1)
        wait_until(lambda: mount.device()["dirty_bytes"] == 0, "the dirty data to drain")
        assert read_direct(mount.image(), MIB) == b"o" * 4096
        mount.umount()
    assert read_at(disk, 0, 3 * 4096) == b"n" * 4096 + b"m" * 4096 + b"o" * 4096


def test_a_write_that_died_with_the_server_fails_the_next_fsync(scratch):
    scratch.expect_warning(*OUTAGE, "may be lost", "may have been lost")
    with Nbdkit("--filter=cache", "file", scratch.backing(), "cache=writeback") as server:
        mount = mount_over(scratch, server.uri, "writearound")
        with open(mount.image(), "r+b", buffering=0) as image:
            image.write(b"x" * 4096)
            server.kill()
            server.start()
            with pytest.raises(OSError, match="Input/output"):
                os.fsync(image.fileno())
        write_at(mount.image(), 0, b"x" * 4096)
        mount.umount()


def test_a_read_only_export_is_cached_and_refuses_writes(scratch):
    with Nbdkit("--readonly", "file", scratch.backing(content=b"r" * 4096)) as server:
        mount = mount_over(scratch, server.uri)
        wait_until(lambda: read_direct(mount.image(), 0) == b"r" * 4096 and mount.device()["hit_bytes"])
        with pytest.raises(OSError, match=r"Read-only|Permission denied"):
            write_at(mount.image(), 0, b"x")
        mount.umount()


def test_a_tls_export_is_remembered_and_its_credentials_show_nowhere(scratch):
    keys = scratch.path / "hidden.psk"
    keys.write_text(f"alice:{'ab' * 32}\n")
    with Nbdkit("--tls=require", f"--tls-psk={keys}", "file", scratch.backing(), tcp=True) as server:
        mount = mount_over(scratch, f"nbds://alice:hidden@127.0.0.1:{server.port}/?tls-psk-file={keys}")
        write_at(mount.image(), 0, b"text")
        mount.umount("--keep-dirty")
        mount = scratch.mount()
        files = [path for path in mount.control.rglob("*") if path.is_file() and path.stat().st_mode & 0o400]
        shown = "".join(path.read_text() for path in files) + mount.run("status").stdout
        mount.umount()
    shown += mount.log() + fusecache("inspect", scratch.path / "cache.bin", "--json").stdout
    assert f"nbds://127.0.0.1:{server.port}" in shown
    assert "alice" not in shown and "hidden" not in shown
    assert read_at(scratch.path / "data.img", 0, 4) == b"text"


def test_a_cold_scan_takes_few_requests_until_readahead_is_set_to_0(scratch):
    content = os.urandom(4 * MIB)
    disk = scratch.backing(content=content)
    with Nbdkit("--filter=delay", "file", disk, "rdelay=2ms") as server:
        mount = mount_over(scratch, server.uri)

        def requests_of_a_scan(start, end):
            before = mount.read("metrics")
            for offset in range(start, end, 4096):
                assert read_direct(mount.image(), offset) == content[offset : offset + 4096]
            old, new = (
                re.search(r"^fusecache_backing_reads_total.* (\d+)", each, re.M)[1]
                for each in (before, mount.read("metrics"))
            )
            return int(new) - int(old)

        assert mount.read("data/readahead") == "auto"
        assert requests_of_a_scan(0, 2 * MIB) < 20
        device = mount.device()
        assert device["readahead_bytes"] >= device["readahead_used_bytes"] > 1.9 * MIB
        assert int(mount.read("data/stats_total/cache_readaheads")) > 0
        mount.write("data/readahead", 0)
        assert requests_of_a_scan(3 * MIB, 3 * MIB + 50 * 4096) == 50
        mount.umount()
