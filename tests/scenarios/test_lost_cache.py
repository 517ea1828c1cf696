"""A cache device fails under a running mount, or is not there at the next start."""

import itertools
import os

import pytest

from tests.mounts import MIB, fusecache, run, wait_until, write_at
from tests.scenarios.user import (
    BLOCK,
    KEEP_DIRTY,
    holds,
    is_cached,
    mount_refusal,
    noise,
    unreadable_blocks,
    warm,
)

OLD, NEW = noise(1, 8 * MIB), noise(2, 4 * MIB)
CONTENT = NEW + OLD[len(NEW) :]
long = pytest.mark.long


def named(caches):
    return [word for cache in caches for word in ("--cache", cache)]


def start_pool(scratch, *sizes_mib):
    caches = [scratch.backing(f"ssd{number}", size * MIB) for number, size in enumerate(sizes_mib)]
    fusecache("format", *caches)
    mount = scratch.mount(*named(caches), "--backing", f"data={scratch.backing(content=OLD)}", *KEEP_DIRTY)
    warm(mount, len(OLD))
    return mount, caches


def set_aside(path):
    return path.rename(path.with_suffix(".away"))


@pytest.mark.parametrize("kind", ["block device", pytest.param("file", marks=long)])
@pytest.mark.long
def test_when_the_cache_fails_clean_data_is_still_served_and_dirty_data_gives_eio(scratch, kind):
    scratch.expect_warning("")
    scratch.skip_check()
    file = scratch.cache()
    cache = file if kind == "file" else scratch.losetup(file)
    mount = scratch.mount("--cache", cache, "--backing", f"data={scratch.backing(content=OLD)}", *KEEP_DIRTY)
    warm(mount, len(OLD))
    write_at(mount.image(), 0, NEW[:MIB])
    os.truncate(file, 0)
    if kind != "file":
        run("losetup", "--set-capacity", cache)

    assert unreadable_blocks(mount.image(), NEW[:MIB] + OLD[MIB:]) == list(range(0, MIB, BLOCK))
    wait_until(lambda: mount.status()["caches"][0]["state"] == "failed", "the cache to fail")
    assert "cache0" in mount.run("status", status=None).stdout
    assert "--discard-dirty-data" in mount.umount(status=1).stderr
    mount.umount("--discard-dirty-data")
    assert holds(scratch.mount("--backing", f"data={scratch.path / 'data.img'}").image(), OLD)


@long
def test_a_writethrough_mount_goes_on_when_its_cache_fails(scratch):
    scratch.expect_warning("")
    scratch.skip_check()
    cache = scratch.losetup(file := scratch.cache())
    mount = scratch.mount("--cache", cache, "--backing", f"data={scratch.backing(content=OLD)}")
    warm(mount, len(OLD))
    os.truncate(file, 0)
    run("losetup", "--set-capacity", cache)
    write_at(mount.image(), 0, NEW)
    assert holds(mount.image(), CONTENT) and holds(scratch.path / "data.img", CONTENT)
    mount.umount()


def test_a_lost_clean_cache_costs_one_command(scratch):
    mount, [cache] = start_pool(scratch, 32)
    write_at(mount.image(), 0, NEW)
    mount.umount()
    away = set_aside(cache)
    assert str(cache) in mount_refusal(scratch, "--cache", cache)

    mount = scratch.mount("--backing", f"data={scratch.path / 'data.img'}")
    assert holds(mount.image(), CONTENT)
    write_at(mount.image(), 0, OLD)
    mount.umount()
    scratch.expect_warning("dropping its clean cached data")
    assert holds(scratch.mount("--cache", away.rename(cache)).image(), OLD)


@pytest.mark.parametrize("successor", ["none", pytest.param("a new cache", marks=long)])
@pytest.mark.long
def test_a_lost_dirty_cache_must_be_given_up_and_is_refused_if_it_returns(scratch, successor):
    scratch.skip_check()
    mount, [cache] = start_pool(scratch, 32)
    write_at(mount.image(), 0, NEW)
    mount.umount("--keep-dirty")
    away = set_aside(cache)
    again = ["--backing", f"data={scratch.path / 'data.img'}"]
    again += [] if successor == "none" else ["--cache", scratch.cache("new")]
    assert "--discard-dirty-data" in mount_refusal(scratch, *again)

    scratch.expect_warning("")
    mount = scratch.mount(*again, "--discard-dirty-data")
    assert holds(mount.image(), OLD)
    mount.umount()
    mount_refusal(scratch, "--cache", away.rename(cache))
    fusecache("recover", cache, status=1)
    assert holds(scratch.path / "data.img", OLD)


@pytest.mark.parametrize("orders", [1, pytest.param(6, marks=long)])
@pytest.mark.long
def test_cache_devices_of_different_sizes_share_the_load_and_come_back_in_any_order(scratch, orders):
    mount, caches = start_pool(scratch, 16, 48, 24)
    write_at(mount.image(), 0, NEW)
    samples = [CONTENT[offset : offset + 64] for offset in range(0, len(CONTENT), MIB // 4)]
    for cache in caches:
        assert any(map(cache.read_bytes().__contains__, samples)), f"{cache} holds no data"
    for order in list(itertools.permutations(caches))[-orders:]:
        mount.umount("--keep-dirty")
        mount = scratch.mount(*named(order))
        assert [each["path"] for each in mount.status()["caches"]] == list(map(str, caches))
        assert is_cached(mount, CONTENT) and mount.device()["dirty_bytes"] == len(NEW)


EACH_OF_THREE = [0, pytest.param(1, marks=long), pytest.param(2, marks=long)]


@pytest.mark.parametrize("lost", EACH_OF_THREE)
@pytest.mark.long
def test_one_flag_goes_on_without_a_clean_cache_device(scratch, lost):
    scratch.expect_warning(f"cache{lost}")
    scratch.skip_check()
    mount, caches = start_pool(scratch, 16, 48, 24)
    write_at(mount.image(), 0, NEW)
    mount.umount()
    set_aside(gone := caches.pop(lost))
    for arguments in named(caches), named([gone, *caches]):
        message = mount_refusal(scratch, *arguments)
        assert f"--without cache{lost}" in message and "--discard-dirty-data" not in message

    mount = scratch.mount(*named(caches), "--without", f"cache{lost}")
    assert holds(mount.image(), CONTENT)
    write_at(mount.image(), 0, OLD[:MIB])
    mount.umount("--keep-dirty")
    assert holds(scratch.mount(*named(caches)).image(), OLD[:MIB] + CONTENT[MIB:])


@pytest.mark.parametrize("ending", ["crash", pytest.param("stop", marks=long)])
@pytest.mark.parametrize("lost", EACH_OF_THREE)
@pytest.mark.long
def test_a_dirty_cache_device_is_given_up_by_name_and_only_its_ranges_are_lost(scratch, lost, ending):
    scratch.expect_warning("")
    scratch.skip_check()
    mount, caches = start_pool(scratch, 16, 48, 24)
    write_at(mount.image(), 0, NEW)
    mount.crash() if ending == "crash" else mount.umount("--keep-dirty")
    mount.umount("--keep-dirty", status=None)
    away = set_aside(gone := caches.pop(lost))
    held = away.read_bytes()
    held = {held[offset : offset + BLOCK] for offset in range(0, len(held), BLOCK)}
    its_ranges = [offset for offset in range(0, len(NEW), BLOCK) if NEW[offset : offset + BLOCK] in held]
    assert 0 < len(its_ranges) < len(NEW) // BLOCK

    without = ["--without", f"cache{lost}"]
    for flags in [], without, ["--discard-dirty-data"]:
        message = mount_refusal(scratch, *named(caches), *flags)
        assert f"cache{lost}" in message and "--discard-dirty-data" in message
    mount = scratch.mount(*named(caches), *without, "--discard-dirty-data")
    assert unreadable_blocks(mount.image(), CONTENT) == its_ranges
    mount.umount("--keep-dirty")

    assert str(gone) in mount_refusal(scratch, *named([away.rename(gone), *caches]))
    mount = scratch.mount(*named(caches))
    assert unreadable_blocks(mount.image(), CONTENT) == its_ranges
    write_at(mount.image(), 0, NEW)
    mount.umount()
    assert holds(scratch.path / "data.img", CONTENT)
