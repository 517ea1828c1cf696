"""A file in a virtual machine's format is no raw disk, and copies into an image must not truncate it."""

import random

import pytest

from fusecache.engine.identity.containers import HEAD_BYTES, container_format
from tests.mounts import MIB, fusecache, read_at, run, write_at
from tests.nbdkit import need


def container(folder, kind, *options):
    need("qemu-img")
    path = folder / f"disk.{kind}"
    run("qemu-img", "create", "-f", kind, *options, path, "8M")
    return path


@pytest.mark.parametrize("kind", ["qcow", "qcow2", "qed", "vmdk", "vhdx", "vpc", "vdi", "parallels"])
def test_what_qemu_makes_is_named(tmp_path, kind):
    assert container_format(read_at(container(tmp_path, kind), 0, HEAD_BYTES)).split()[0] == kind


def test_the_descriptor_of_a_flat_vmdk_is_named_and_its_data_is_raw(tmp_path):
    descriptor = container(tmp_path, "vmdk", "-o", "subformat=monolithicFlat")
    assert container_format(descriptor.read_bytes()) == "vmdk"
    assert container_format(read_at(tmp_path / "disk-flat.vmdk", 0, HEAD_BYTES)) is None


@pytest.mark.long
def test_a_new_container_is_refused_and_a_known_disk_stays_raw(scratch):
    scratch.expect_warning("qcow2")
    qcow2 = container(scratch.path, "qcow2")
    content, mount = qcow2.read_bytes(), scratch.start()
    assert "qcow2 format" in mount.run("register", "--backing", qcow2, status=1).stderr
    assert qcow2.read_bytes() == content and len(mount.status()["devices"]) == 1
    write_at(mount.image(), 0, content)
    mount.umount()
    mount = scratch.mount("--cache", scratch.path / "cache.bin", "--backing", f"data={scratch.path}/data.img")
    assert "qcow2" not in mount.result.stderr and read_at(mount.image(), 0, len(content)) == content


@pytest.mark.long
def test_a_container_is_served_if_vouched_for_or_with_a_warning_where_nothing_is_remembered(scratch):
    scratch.expect_warning("vhdx")
    vhdx = container(scratch.path, "vhdx")
    arguments = ("--cache", scratch.cache(), "--backing", f"data={vhdx}")
    refusal = fusecache("mount", scratch.mountpoint(), *arguments, status=1).stderr
    assert "vhdx format" in refusal and "--trust-backing data" in refusal
    scratch.mount(*arguments, "--trust-backing", "data").umount()
    mount = scratch.mount("--backing", f"data={vhdx}")
    assert "like a vhdx file" in mount.result.stderr and read_at(mount.image(), 0, 8) == b"vhdxfile"


@pytest.mark.long
def test_nbdcopy_may_not_truncate_and_the_log_names_ways_that_work(scratch):
    need("nbdcopy"), need("nbdkit"), need("qemu-img")
    scratch.expect_warning("refused a truncation")
    old = b"x" * (8 * MIB)
    mount = scratch.start("--mode", "writeback", size=len(old), content=old)
    source = scratch.backing("source", len(old), random.Random(6).randbytes(MIB))
    assert "not permitted" in run("nbdcopy", source, mount.image(), status=1).stderr
    assert mount.image().read_bytes() == old
    ways = {
        "nbdcopy -- SOURCE [ nbdkit file IMAGE ]": "",
        "qemu-img convert -n": " SOURCE IMAGE",
        "dd conv=notrunc": " bs=1M if=SOURCE of=IMAGE",
    }
    for way, rest in ways.items():
        assert f"`{way}`" in mount.log()
        write_at(mount.image(), 0, old)
        run(
            *(
                word.replace("SOURCE", str(source)).replace("IMAGE", str(mount.image()))
                for word in (way + rest).split()
            )
        )
        assert mount.image().read_bytes() == source.read_bytes()
