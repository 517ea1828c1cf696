"""As many backing devices as a pool takes."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from fusecache.units import parse_size
from tests.mounts import MIB, write_at
from tests.scenarios.user import echo_refusal, holds, mount_refusal, noise, refusal

MOST = 256


@pytest.mark.timeout(300)
@pytest.mark.parametrize(
    ("write_bytes", "writeback"), [(4096, 0), pytest.param(65536, 1, marks=pytest.mark.long, id="flood")]
)
@pytest.mark.long
def test_256_busy_devices_keep_their_own_data_and_one_more_is_refused(scratch, write_bytes, writeback):
    scratch.expect_warning("has not answered yet")  # on a slow machine
    names = [f"disk{number}" for number in range(MOST)]
    files, extra = {name: scratch.backing(name, MIB) for name in names}, scratch.backing("extra", MIB)
    arguments = ["--cache", scratch.cache(size=48 * MIB), "--mode", "writeback"]
    arguments += [word for name in names for word in ("--backing", f"{name}={files[name]}")]
    assert "256" in mount_refusal(scratch, *arguments, "--backing", extra)
    mount = scratch.mount(*arguments, "--set", f"writeback_running={writeback}")

    def content(name):
        return noise(name, 4 * write_bytes)

    def work(name):
        for offset in range(0, 4 * write_bytes, write_bytes):
            write_at(mount.image(name), offset, content(name)[offset : offset + write_bytes])
        return holds(mount.image(name), content(name))

    with ThreadPoolExecutor(MOST) as threads:
        assert all(threads.map(work, names))
    scratch.expect_warning("256")
    assert "256" in refusal("register", mount.path, "--backing", extra)
    assert "256" in echo_refusal(mount, "register_dev", extra)

    mount.run("unregister", "disk7")
    mount.run("register", "--backing", f"extra={extra}")
    assert holds(mount.image("extra"), bytes(MIB))
    mount.crash()
    mount = scratch.mount()
    assert all(holds(mount.image(name), content(name)) for name in names if name != "disk7")
    mount.umount()
    assert all(holds(files[name], content(name)) for name in names)


def test_the_dirty_target_is_shared_out_by_size(scratch):
    small, large = scratch.backing("small", 64 * MIB), scratch.backing("large", 192 * MIB)
    mount = scratch.mount(
        "--cache", scratch.cache(), "--backing", small, "--backing", large, "--mode", "writeback"
    )
    tenth = mount.status()["pool"]["capacity_bytes"] / 10
    for name, share in ("small.img", 0.25), ("large.img", 0.75):
        target = re.search(r"target:\s+(\S+)", mount.read(f"{name}/writeback_rate_debug"))[1]
        assert parse_size(target) == pytest.approx(share * tenth, rel=0.1)
