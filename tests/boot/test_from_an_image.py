"""A virtual machine whose disk is an image, run by a user of its own."""

import os
import tempfile

import pytest

from tests.boot.checks import assert_clean_boot, bare_text, shut_down_cleanly
from tests.boot.guest import Guest
from tests.mounts import MIB, Scratch, run

pytestmark = [pytest.mark.long, pytest.mark.timeout(3600)]

USER = 64055


def test_a_guest_boots_from_an_image_as_a_user_of_its_own(root_disk, state_directory):
    # That user cannot enter pytest's folders.
    with Scratch(os.path.realpath(tempfile.mkdtemp()), state_directory, seconds=3300) as scratch:
        scratch.path.chmod(0o755)
        backing, home = scratch.path / "root.img", scratch.mountpoint("home")
        run("cp", "--sparse=always", root_disk, backing)
        cache = scratch.cache(size=256 * MIB)
        mount = scratch.mount(
            "--cache", cache, "--backing", f"vm={backing}", "--mode=writeback", "--allow-other"
        )
        for path in (home, mount.image("vm")):
            os.chown(path, USER, USER)
        guest = Guest(mount.image("vm"), home)
        try:
            assert_clean_boot(guest, guest.boot(user=USER, root_cache="none"))
            guest.run("echo hello > /note")
            shut_down_cleanly(guest)
        finally:
            guest.cut_power()
        assert (home / "console").stat().st_uid == USER
        assert mount.device("vm")["written_bytes"] > 0
        mount.umount()
        run("e2fsck", "-fn", backing)
        assert bare_text(backing, "note") == "hello"
