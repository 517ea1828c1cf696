"""examples/boot/61-fusecache.rules, run by `udevadm test` on real loop devices."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.product.private import run_privately

pytestmark = [pytest.mark.long, pytest.mark.skipif(os.geteuid() != 0, reason="needs root")]

RULES = Path(__file__).parents[2] / "examples/boot/61-fusecache.rules"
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
def properties(tmp_path):
    """Attaches a disk with ext4 in one partition. Returns udev's view of the disk and of the partition."""
    loops = []

    def properties(name, serial="other", edits=()):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(bytes(8 << 20))
        table = f"label: gpt\nstart=2048, size=8192, uuid={PART_UUID}\n"
        subprocess.run(["sfdisk", "-q", path], input=table, text=True, check=True)
        subprocess.run(["mkfs.ext4", "-qF", "-U", FS_UUID, "-E", "offset=1048576", path, "4M"], check=True)
        loop = subprocess.check_output(["losetup", "--find", "--show", "--partscan", path], text=True).strip()
        loops.append(loop)
        subprocess.run(["partx", "--update", loop], check=True)
        rules = RULES.read_text()
        for old, new in [("/mnt/fc/", f"{tmp_path}/fc/"), *edits]:
            rules = rules.replace(old, new)
        (tmp_path / RULES.name).write_text(rules)
        (tmp_path / "59-serial.rules").write_text(f'ENV{{DEVTYPE}}=="disk", ENV{{ID_SERIAL}}="{serial}"\n')
        texts = run_privately(SCRIPT, tmp_path, loop).split("---\n")[:2]
        assert "Invalid" not in (tmp_path / "log").read_text()
        return [dict(line.split("=", 1) for line in text.splitlines()) for text in texts]

    yield properties
    for loop in loops:
        subprocess.run(["losetup", "--detach", loop], check=True)


def test_an_image_gets_a_stable_name_and_keeps_its_uuid(properties):
    disk, partition = properties("fc/data")
    assert "/dev/fusecache/data" in disk["DEVLINKS"].split()
    assert {"/dev/fusecache/data-part1", f"/dev/disk/by-uuid/{FS_UUID}"} <= set(partition["DEVLINKS"].split())


def test_other_disks_are_left_alone(properties):
    disk, partition = properties("elsewhere/data")
    assert "fusecache" not in disk["DEVLINKS"] + partition["DEVLINKS"]
    assert partition["ID_FS_TYPE"] == "ext4"


def test_a_backing_disk_and_its_partitions_cannot_be_found_by_uuid(properties):
    disk, partition = properties("disk", serial="SERIAL_OF_THE_DISK")
    assert disk["DEVLINKS"] == "/dev/fusecache-backing/data"
    assert partition["DEVLINKS"] == "/dev/fusecache-backing/data-part1"
    assert (partition["ID_FS_TYPE"], partition["SYSTEMD_READY"]) == ("fusecache_backing", "0")
    assert "SYSTEMD_READY" not in disk  # the pool's unit waits for it


def test_a_backing_partition_cannot_be_found_by_uuid(properties):
    disk, partition = properties("disk", edits=[("PARTUUID_OF_THE_PARTITION", PART_UUID)])
    assert "fusecache" not in disk["DEVLINKS"]
    assert partition["DEVLINKS"] == "/dev/fusecache-backing/data"
    assert "ID_FS_UUID" not in partition and "SYSTEMD_READY" not in partition
