"""The life of a disk that one `fusecache setup` has cached. Each test goes on from the one before."""

import re

import pytest

from tests.boot.checks import (
    KEEP_DIRTY,
    assert_clean_boot,
    assert_stopped_in_order,
    bare_text,
    blank,
    shut_down_cleanly,
    status,
    with_ext4,
)
from tests.mounts import run

pytestmark = [pytest.mark.long, pytest.mark.timeout(3600)]

UUID = "11111111-2222-3333-4444-555555555555"
SETUP = "fusecache setup /mnt/fc --cache /dev/vdb --backing data=/dev/vdc --at /srv --mode writeback"
LAYERS = ("srv.mount", "fusecache-mnt-fc-data.service", "fusecache-mnt-fc.service")
CONFIGURATION = "/etc /run/systemd/system /run/udev/rules.d"
FILES = "find /etc -type f,l -printf '%p %T@\\n' | sort | sha256sum"


@pytest.fixture(scope="module")
def disks(guest):
    slow = with_ext4(guest, "slow.img", "-U", UUID, "-L", "archive")
    return (blank(guest, "fast.img"), "fast"), (slow, "slow")


def write_last_words(guest, name):
    """A service that writes as it stops, and flushes nothing: only an orderly shutdown keeps that."""
    stop = f"ExecStop=/bin/sh -c 'sleep 3; echo {name} > {name}'"
    guest.run(f'systemd-run --unit user -p WorkingDirectory=/srv -p "{stop}" sleep infinity')


def test_one_setup_gives_a_cached_filesystem_that_systemd_runs(guest, disks):
    assert_clean_boot(guest, guest.boot(*disks))
    assert "wrote /etc/systemd/system/srv.mount" in guest.run(SETUP)
    assert (
        guest.run("findmnt -no SOURCE /srv")
        == guest.run(f"realpath /dev/disk/by-uuid/{UUID}")
        == "/dev/loop0"
    )
    assert guest.run(f"cat /proc/{status(guest, '/mnt/fc')['pid']}/cgroup").endswith(LAYERS[-1])


def test_a_second_setup_changes_nothing(guest):
    before = guest.run(FILES), status(guest, "/mnt/fc")["pid"]
    assert "Nothing has changed" in guest.run(SETUP)
    assert (guest.run(FILES), status(guest, "/mnt/fc")["pid"]) == before


def test_the_first_shutdown_is_in_order_and_the_dirty_data_comes_back(guest, disks):
    guest.run(KEEP_DIRTY.format("/mnt/fc", "data"))
    guest.run("echo 300 > /mnt/fc/control/data/io_timeout")  # an emulator on a busy machine needs that
    write_last_words(guest, "first")
    shut_down_cleanly(guest)
    assert bare_text(disks[1][0], "first") == ""
    assert_clean_boot(guest, guest.boot(*disks))
    assert_stopped_in_order(guest, "user.service", *LAYERS)
    assert guest.run("cat /srv/first") == "first"
    assert status(guest, "/mnt/fc")["pool"]["dirty_bytes"] > 0


def test_the_disks_may_come_in_another_order(guest, disks):
    write_last_words(guest, "second")
    shut_down_cleanly(guest)
    assert_clean_boot(guest, guest.boot(*reversed(disks)))
    assert_stopped_in_order(guest, "user.service", *LAYERS)
    assert guest.run("cat /sys/block/vdb/serial") == "slow"
    assert guest.run("cat /srv/first /srv/second").split() == ["first", "second"]


def test_a_hard_reset_keeps_what_was_flushed(guest, disks):
    digest = guest.run(
        "head -c 2M /dev/urandom > /srv/flushed; sync /srv/flushed /srv; sha256sum /srv/flushed"
    )
    guest.cut_power()
    assert_clean_boot(guest, guest.boot(*disks))
    assert guest.run("sha256sum /srv/flushed") == digest


def test_without_its_cache_the_machine_boots_and_nothing_touches_stale_data(guest, disks):
    shut_down_cleanly(guest)
    assert guest.boot(disks[1]) == "degraded"
    assert guest.run("systemctl is-active multi-user.target") == "active"
    said = guest.run("journalctl -b -p err -u fusecache-mnt-fc")
    assert re.search("virtio-fast.*No such file.*--without cache0", said)
    assert not guest.succeeds("touch /srv/stray") and not guest.succeeds("touch /mnt/fc/data")
    assert not guest.succeeds(f"mount UUID={UUID} /media") and not guest.succeeds(
        "mount LABEL=archive /media"
    )
    assert guest.run("lsblk -no FSTYPE /dev/disk/by-id/virtio-slow") == "fusecache_backing"


def test_disable_does_not_uncover_a_stale_disk(guest):
    assert "stays hidden" in guest.run("fusecache disable /mnt/fc")
    assert not guest.succeeds(f"mount UUID={UUID} /media")


def test_after_a_drain_and_disable_the_bare_disk_mounts(guest, disks):
    guest.shut_down()
    assert_clean_boot(guest, guest.boot(*disks))
    assert not guest.succeeds("mountpoint /mnt/fc") and not guest.succeeds(f"mount UUID={UUID} /media")
    guest.run(SETUP)
    assert "stays hidden" in guest.run("fusecache disable /mnt/fc")
    guest.run("umount /srv; fusecache umount /mnt/fc; fusecache disable /mnt/fc")
    assert (
        guest.run(f"grep -rl fusecache {CONFIGURATION} || true; find {CONFIGURATION} -name '*fusecache*'")
        == ""
    )
    guest.run("touch /srv/bare /mnt/fc/bare; mount LABEL=archive /srv")
    assert guest.run("sleep 3; findmnt -no SOURCE /srv; cat /srv/first").split() == ["/dev/vdc", "first"]
    shut_down_cleanly(guest)
    run("e2fsck", "-fn", disks[1][0])
