"""Three pools that were mounted by hand and then enabled. Each test goes on from the one before."""

from shlex import quote

import pytest

from tests.boot.checks import (
    KEEP_DIRTY,
    assert_clean_boot,
    assert_stopped_in_order,
    blank,
    shut_down_cleanly,
    status,
    with_ext4,
)
from tests.boot.guest import TOP
from tests.mounts import run
from tests.nbdkit import Nbdkit

pytestmark = [pytest.mark.long, pytest.mark.timeout(3600)]

ODD_POOL, ODD_NAME, ODD_FOLDER = "/mnt/it's 100%n-$HOME", 'vm-"a" [%i]*\\|é', '/media/a-b "c" %h $x'
FOLDERS = " ".join(map(quote, (ODD_FOLDER, "/srv", "/media/remote")))
# Longer than the 90 seconds that systemd allows a mount or a device.
DELAY = "sleep 100"


@pytest.fixture(scope="module")
def disks(guest):
    """The first two have no serial numbers, as is usual in a virtual machine."""
    slow = blank(guest, "slow.img")
    run("sfdisk", "-q", slow, input="label: gpt\nstart=2048, size=131072\n")
    run("mkfs.ext4", "-q", "-L", "inner", "-E", "offset=1048576", slow, "64M")
    return (blank(guest, "fast.img"), ""), (slow, ""), (with_ext4(guest, "ssd.img", "-L", "ssd"), "ssd")


@pytest.fixture(scope="module")
def export(guest):
    """QEMU shows this machine's loopback address to the guest as 10.0.2.2."""
    with Nbdkit("file", with_ext4(guest, "remote.img"), tcp=True) as server:
        yield f"nbd://10.0.2.2:{server.port}"


def test_a_partition_on_a_disk_without_a_serial_number_under_odd_names(guest, disks):
    assert_clean_boot(guest, guest.boot(*disks))
    pool, name, folder = map(quote, (ODD_POOL, ODD_NAME, ODD_FOLDER))
    guest.run(f"""
        mkdir {pool} {folder}
        fusecache format /dev/vdb
        fusecache mount {pool} --cache /dev/vdb --backing {name}=/dev/vdc --mode writeback --allow-other
        {KEEP_DIRTY.format(pool, name)}
        loop=$(fusecache loop {pool} {name})
        udevadm settle
        mount -o noatime,nodev "$loop"p1 {folder}
        fusecache enable {pool}
    """)
    assert guest.run("realpath /dev/disk/by-label/inner") == "/dev/loop0p1"
    assert "nothing has changed" in guest.run(f"fusecache enable {pool}")


def test_the_example_lines_in_fstab(guest):
    lines = "LABEL=ssd /ssd ext4 defaults 0 0\n" + (TOP / "examples/boot/fstab").read_text()
    guest.run(f"""
        mkdir /ssd /hdd /mnt/fc
        echo {quote(lines)} >> /etc/fstab
        systemctl daemon-reload
        mount /ssd
        mkfs.ext4 -q /hdd/disk.img 64M
        fusecache format /ssd/cache.bin --size 32M
        mount /mnt/fc -o backing=data=/hdd/disk.img,mode=writeback
        {KEEP_DIRTY.format("/mnt/fc", "data")}
        mount /srv
        fusecache enable /mnt/fc
    """)
    assert guest.run("systemctl show --value -p SourcePath srv.mount") == "/etc/fstab"


def test_a_disk_on_the_network(guest, export):
    guest.run(
        f"fusecache setup /mnt/net --cache /var/cache/net/cache.bin --size 32M --backing far={export} "
        "--at /media/remote"
    )
    assert "network-online.target" in guest.run("systemctl show -p After fusecache-mnt-net")


def test_all_come_back_after_a_slow_start_with_the_disks_in_another_order(guest, disks, export):
    guest.run(f"""
        for folder in {FOLDERS}; do echo kept > "$folder/note"; done
        odd=$(ls -d /etc/systemd/system/fusecache-mnt-it*.service | xargs grep -l Type=notify)
        mkdir "$odd.d"
        printf '[Service]\\nExecStartPre={DELAY}\\n' > "$odd.d/slow.conf"
        mv /sbin/mount.fusecache /root
        printf '#!/bin/sh\\n{DELAY}; exec /root/mount.fusecache "$@"\\n' > /sbin/mount.fusecache
        chmod +x /sbin/mount.fusecache
    """)
    shut_down_cleanly(guest)
    assert_clean_boot(guest, guest.boot(disks[1], disks[0], disks[2]))
    assert guest.run(f'for folder in {FOLDERS}; do cat "$folder/note"; done').split() == ["kept"] * 3
    assert {"noatime", "nodev"} <= set(guest.run(f"findmnt -no OPTIONS {quote(ODD_FOLDER)}").split(","))
    assert "allow_other" in guest.run(f"findmnt -no OPTIONS {quote(ODD_POOL)}")
    assert status(guest, ODD_POOL)["pool"]["dirty_bytes"] > 0
    assert_stopped_in_order(guest, "srv.mount", "mnt-fc.mount", "fusecache-mnt-fc.service", "ssd.mount")
    assert_stopped_in_order(
        guest, "media-remote.mount", "fusecache-mnt-net-far", "fusecache-mnt-net.", "systemd-networkd.service"
    )


def test_a_stopped_pool_leaves_folders_that_take_no_writes(guest):
    guest.run("systemctl stop fusecache-mnt-fc")
    assert not guest.succeeds("touch /srv/stray") and not guest.succeeds("touch /mnt/fc/data")
    guest.run("fusecache check /ssd/cache.bin")
    shut_down_cleanly(guest)
