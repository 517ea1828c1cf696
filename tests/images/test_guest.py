"""A QEMU that runs as a user of its own boots from an image."""

import os
import shutil

import pytest

from tests.mounts import read_at, require_root, run

USER = 65533
BOOT_SECTOR = (
    bytes.fromhex(
        "31c0 8ec0"  # es = 0
        "b80103 bb007c b90200 b600 cd13"  # the BIOS copies this sector to the next one
        "b010 e6f4"  # QEMU exits with 2 * 16 + 1
    ).ljust(510, b"\0")
    + b"\x55\xaa"
)
QEMU = """qemu-system-x86_64 -accel tcg -m 16 -nodefaults -display none -no-reboot -boot reboot-timeout=0
    -device isa-debug-exit,iobase=0xf4 -drive file=data,format=raw,if=virtio,cache=none,discard=unmap"""


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("qemu-system-x86_64"), reason="needs qemu-system-x86")
def test_a_guest_boots_and_writes_once_its_user_has_the_image(scratch):
    require_root()
    mount = scratch.start("--allow-other", "--mode", "writeback", content=BOOT_SECTOR)
    command = ["setpriv", f"--reuid={USER}", f"--regid={USER}", "--clear-groups", *QEMU.split()]
    assert "Permission denied" in run(*command, cwd=mount.path, status=1).stderr
    os.chown(mount.image(), USER, USER)
    run(*command, cwd=mount.path, status=33)
    mount.umount()
    assert read_at(scratch.path / "data.img", 512, 512) == BOOT_SECTOR
