"""Slow and absent backing devices, behind a real NBD server that logs its requests."""

import errno
import random
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.mounts import MIB, wait_until, write_at
from tests.nbdkit import Nbdkit
from tests.scenarios.user import BLOCK, holds, noise, read

pytestmark = pytest.mark.long

STRIPE = 384 << 10
REQUEST = re.compile(r"connection=\d+ ([A-Z]\w+) id=\d+(?: offset=(\w+) count=(\w+))?")


@pytest.fixture
def server(scratch):
    disk = scratch.backing(content=noise(0, 8 * MIB))
    with Nbdkit("--filter=log", "file", disk, f"logfile={scratch.path}/requests") as server:
        yield server
        scratch.expect_warning("connection lost", "cannot reconnect")  # the server ends before the mount


def mount_over(scratch, server, **settings):
    words = [word for name, value in settings.items() for word in ("--set", f"{name}={value}")]
    cache = scratch.cache(size=256 * MIB)
    return scratch.mount("--cache", cache, "--backing", f"data={server.uri}", "--mode", "writeback", *words)


def requests(scratch, kind=None):
    found = REQUEST.findall((scratch.path / "requests").read_text())
    return [(int(at or "0", 0), int(size or "0", 0)) for its, at, size in found if kind in (None, its)]


def test_reads_wait_out_an_outage_and_fail_only_after_io_timeout(scratch, server):
    scratch.expect_warning("")
    mount, content = mount_over(scratch, server, io_timeout=60, readahead=0), noise(0, 8 * MIB)
    server.kill()
    with ThreadPoolExecutor() as readers:
        early = readers.submit(read, mount.image(), MIB, BLOCK)
        time.sleep(7)
        late = readers.submit(read, mount.image(), 3 * MIB, BLOCK)
        time.sleep(4)
        server.start()
        assert (early.result(), late.result()) == (content[MIB:][:BLOCK], content[3 * MIB :][:BLOCK])
    mount.write("data/io_timeout", 9)
    server.kill()
    began = time.monotonic()
    with pytest.raises(OSError) as failure:
        read(mount.image(), 5 * MIB, BLOCK)
    assert failure.value.errno == errno.EIO and time.monotonic() - began >= 9


def test_whole_stripes_go_home_in_one_request(scratch, server):
    mount = mount_over(scratch, server, stripe_size="384k", writeback_rate_minimum="4M", sequential_cutoff=0)
    content, piece = noise(1, 80 * STRIPE), 32 << 10
    mount.write("data/writeback_running", 0)
    for at in random.Random(0).sample(range(0, len(content), piece), len(content) // piece):
        write_at(mount.image(), at, content[at : at + piece], sync=False)
    mount.write("data/writeback_running", 1)
    wait_until(lambda: sum(size for _, size in requests(scratch, "Write")) > 8 * MIB, "paced writeback")
    mount.run("drain")
    writes = requests(scratch, "Write")
    starts = range(0, len(content), STRIPE)
    assert all(any(at <= start and start + STRIPE <= at + size for at, size in writes) for start in starts)
    assert holds(scratch.path / "data.img", content)


def test_a_disk_that_nobody_needs_gets_no_request(scratch, server):
    mount = mount_over(scratch, server, writeback_delay=600, writeback_rate_minimum=0)
    write_at(mount.image(), 9 * MIB, noise(1, BLOCK))
    time.sleep(3)
    before = len(requests(scratch))
    for step in range(140):
        write_at(mount.image(), 10 * MIB + 3 * step * BLOCK, noise(step, BLOCK))
        assert read(mount.image(), 9 * MIB, BLOCK) == noise(1, BLOCK)
        time.sleep(0.25)
    assert (len(requests(scratch)), mount.device()["writeback"]["state"]) == (before, "asleep")
    mount.write("data/writeback_delay", 1)
    wait_until(lambda: mount.device()["dirty_bytes"] == 0, "the burst")


def test_idle_writeback_keeps_to_its_cap_and_a_drain_does_not(scratch, server):
    began = time.monotonic()
    mount = mount_over(scratch, server, writeback_delay=1, writeback_rate_maximum="1M", sequential_cutoff=0)
    write_at(mount.image(), 0, content := noise(1, 24 * MIB))
    while (written := sum(size for _, size in requests(scratch, "Write"))) < 6 * MIB:
        time.sleep(0.1)
    assert written <= (time.monotonic() - began + 1) * MIB
    assert mount.device()["writeback"]["state"] == "idle"
    mount.run("drain")
    assert holds(scratch.path / "data.img", content)
