"""The rules that `enable` writes, run by `udevadm test` on real loop devices."""

import os

import pytest

from fusecache_cli.boot import disks, rules
from fusecache_cli.boot.survey import Attachment, Bare, Stack
from tests.mounts import MIB, run
from tests.product.private import run_privately

FS_UUID = "11111111-2222-3333-4444-555555555555"
PART_UUID = "aaaaaaaa-bbbb-cccc-dddd-eeeeeeeeeeee"

# udevadm test really makes links and a database, so it gets a /dev and a /run of its own.
SCRIPT = """
mount -t tmpfs none /run
mkdir -p /run/udev/rules.d /run/dev
cp "$1"/*.rules /run/udev/rules.d
cp -a /dev/null "$2" "$2"p1 /run/dev
mount --bind /run/dev /dev
for node in "$2" "$2"p1; do
    udevadm test "/sys/class/block/${node#/dev/}" >/dev/null 2>>"$1/log"
    udevadm info --query property "$node"
    echo ---
done
"""


@pytest.fixture
def properties(scratch):
    """Attaches a disk with ext4 in one partition. Returns udev's view of the disk and of the partition."""

    def properties(name, *, bare=(), attachments=(), serial="other"):
        path = scratch.backing(name, 8 * MIB)
        run("sfdisk", "-q", path, input=f"label: gpt\nstart=2048, size=8192, uuid={PART_UUID}\n")
        run("mkfs.ext4", "-qF", "-U", FS_UUID, "-E", "offset=1048576", path, "4M")
        run("partx", "--update", loop := scratch.losetup(path, "--partscan"))
        stack = Stack("/mnt/fc", "", [], bare=list(bare), attachments=list(attachments))
        for file, text in rules.texts(stack).items():  # here a loop device stands for a disk
            (scratch.path / os.path.basename(file)).write_text(text.replace('KERNEL!="loop*", ENV', "ENV"))
        (scratch.path / "59-serial.rules").write_text(
            f'ENV{{DEVTYPE}}=="disk", ENV{{ID_SERIAL}}="{serial}"\n'
        )
        texts = run_privately(SCRIPT, scratch.path, loop).split("---\n")[:2]
        assert "Invalid" not in (scratch.path / "log").read_text()
        return [dict(line.split("=", 1) for line in text.splitlines()) for text in texts]

    return properties


def bare_disk(kind, key, value, links):
    properties = {"DEVTYPE": kind, key: value, "DEVLINKS": f"{links} /dev/disk/by-uuid/{FS_UUID}"}
    return [Bare("/mnt/fc/data", disks.Disk("/dev/sdz", properties, (), key))]


def test_an_image_gets_a_stable_name_whatever_it_is_called_and_keeps_its_uuid(properties, scratch):
    name = """a 'b' "c" %n $k [d]*?|\\é"""
    ours = Attachment(f"{scratch.path}/{name}.img", "", 512)
    disk, partition = properties(name, attachments=[ours, Attachment(f"{scratch.path}/*.img", "", 512)])
    assert [each for each in disk["DEVLINKS"].split() if "fusecache" in each] == [ours.link]
    assert {f"{ours.link}-part1", f"/dev/disk/by-uuid/{FS_UUID}"} <= set(partition["DEVLINKS"].split())


def test_other_disks_are_left_alone(properties):
    disk, partition = properties("disk", bare=bare_disk("disk", "ID_SERIAL", "o*", ""))
    assert "fusecache" not in disk["DEVLINKS"] + partition["DEVLINKS"]
    assert partition["ID_FS_TYPE"] == "ext4"


def test_a_backing_disk_and_its_partitions_cannot_be_found_by_uuid(properties):
    bare = bare_disk("disk", "ID_SERIAL", "S1", "/dev/disk/by-id/ata-S1")
    disk, partition = properties("disk", bare=bare, serial="S1")
    assert set(disk["DEVLINKS"].split()) == {"/dev/fusecache-bare/mnt-fc-data", "/dev/disk/by-id/ata-S1"}
    assert partition["DEVLINKS"] == "/dev/fusecache-bare/mnt-fc-data-part1"
    assert (partition["ID_FS_TYPE"], partition["SYSTEMD_READY"]) == ("fusecache_backing", "0")
    assert "SYSTEMD_READY" not in disk  # the pool's unit waits for it


def test_a_backing_partition_cannot_be_found_by_uuid(properties):
    disk, partition = properties("disk", bare=bare_disk("partition", "ID_PART_ENTRY_UUID", PART_UUID, ""))
    assert "fusecache" not in disk["DEVLINKS"]
    assert partition["DEVLINKS"] == "/dev/fusecache-bare/mnt-fc-data"
    assert "ID_FS_UUID" not in partition and "SYSTEMD_READY" not in partition


def test_a_serial_number_that_two_disks_share_tells_neither():
    shared = {"DEVTYPE": "disk", "ID_SERIAL": "enclosure", "DEVLINKS": "/dev/disk/by-id/usb-enclosure"}
    known = {
        "/dev/sda": shared,
        "/dev/sdb": shared | {"ID_FS_UUID": "1"},
        "/dev/loop0": shared | {"ID_FS_UUID": "1"},
    }
    assert [disks.describe([node], known).key for node in ("/dev/sda", "/dev/sdb")] == ["", "ID_FS_UUID"]
    assert disks.describe(["/dev/sdb"], known).stable_path is None
