"""A backing device goes away, is changed behind the cache's back, changes its size, or has two users."""

import os
import shutil
import time

import pytest

from tests.mounts import MIB, fusecache, run, wait_until, write_at
from tests.nbdkit import Nbdkit
from tests.scenarios.user import (
    BLOCK,
    KEEP_DIRTY,
    digests,
    echo_refusal,
    holds,
    is_cached,
    mount_refusal,
    noise,
    read_or_none,
    refusal,
    warm,
)

OLD, NEW, OTHER = noise(1, 4 * MIB), noise(2, MIB), noise(3, 4 * MIB)
CONTENT = NEW + OLD[MIB:]
long = pytest.mark.long


def start_two(scratch, server):
    """`data` is remote, with a dirty MiB and a clean one in the cache. `near` is a file."""
    scratch.expect_warning("data|nbd")
    near = scratch.backing("near", content=OTHER)
    devices = ["--backing", f"data={server.uri}", "--backing", f"near={near}"]
    mount = scratch.mount("--cache", scratch.cache(), *devices, *KEEP_DIRTY, "--set", "io_timeout=2")
    warm(mount, 2 * MIB)
    write_at(mount.image(), 0, NEW)
    return mount


def assert_only_misses_fail(mount):
    mount.write("data/writeback_running", 1)
    began = time.monotonic()
    assert read_or_none(mount.image(), 3 * MIB) is None
    assert time.monotonic() - began < 30
    assert is_cached(mount, CONTENT[: 2 * MIB])
    write_at(mount.image("near"), 0, NEW)
    mount.run("drain", "near")
    assert holds(mount.image("near"), NEW + OTHER[MIB:])
    assert mount.device()["dirty_bytes"] == MIB and mount.device()["problems"]


def assert_drains_by_itself(scratch, mount):
    mount.write("data/writeback_delay", 1)
    wait_until(lambda: mount.read("data/state") == "clean", "the dirty data to drain")
    assert holds(scratch.path / "data.img", CONTENT) and holds(mount.image(), CONTENT)
    wait_until(lambda: not mount.device()["problems"], "the all-clear")


@pytest.mark.long
def test_hits_go_on_while_a_backing_device_is_gone_and_it_drains_on_its_return(scratch):
    with Nbdkit("file", scratch.backing(content=OLD)) as server:
        mount = start_two(scratch, server)
        server.kill()
        assert_only_misses_fail(mount)
        server.start()
        assert_drains_by_itself(scratch, mount)
        mount.umount()


@long
def test_hits_go_on_while_a_backing_device_hangs(scratch):
    with Nbdkit("file", scratch.backing(content=OLD)) as server:
        mount = start_two(scratch, server)
        with server.paused():
            assert_only_misses_fail(mount)
        assert_drains_by_itself(scratch, mount)
        mount.umount()


@long
def test_hits_go_on_while_a_block_device_has_vanished(scratch):
    scratch.expect_warning("data")
    disk = scratch.losetup(scratch.backing(content=OLD))
    near = scratch.backing("near", content=OTHER)
    mount = scratch.mount(
        "--cache", scratch.cache(), "--backing", f"data={disk}", "--backing", f"near={near}", *KEEP_DIRTY
    )
    warm(mount, 2 * MIB)
    write_at(mount.image(), 0, NEW)
    file, saved = scratch.path / "data.img", scratch.path / "saved"
    shutil.copy(file, saved)
    os.truncate(file, 0)
    run("losetup", "--set-capacity", disk)
    assert_only_misses_fail(mount)
    shutil.copy(saved, file)
    run("losetup", "--set-capacity", disk)
    assert_drains_by_itself(scratch, mount)


@pytest.mark.parametrize("trouble", ["missing", pytest.param("hung", marks=long)])
def test_a_device_that_is_not_there_at_the_start_holds_up_no_other(scratch, trouble):
    with Nbdkit("file", scratch.backing(content=OLD)) as server:
        start_two(scratch, server).umount("--keep-dirty")
        with server.paused():
            if trouble == "missing":
                server.kill()
            mount = scratch.mount()
            assert holds(mount.image("near"), OTHER)
            assert mount.device()["dirty_bytes"] == MIB and mount.device()["problems"]
            assert "data" in mount.result.stderr
        if trouble == "missing":
            server.start()
        mount.write("data/writeback_running", 1)
        assert_drains_by_itself(scratch, mount)
        mount.umount()


@long
def test_dirty_data_never_goes_to_another_disk_that_comes_back_in_its_place(scratch):
    with Nbdkit("file", file := scratch.backing(content=OLD)) as server:
        mount = start_two(scratch, server)
        server.kill()
        scratch.backing(content=OTHER)
        server.start()
        mount.run("drain", "data", "--timeout", "8", status=1)
        assert holds(file, OTHER) and read_or_none(mount.image(), 3 * MIB) is None
        mount.umount("--keep-dirty")


def overwrite_a_block(path):
    write_at(path, MIB + 5 * BLOCK, OTHER[:BLOCK])


def swap_the_image(path):
    """With the same inode, size and time, only the content can tell."""
    before = path.stat()
    path.write_bytes(OTHER.ljust(before.st_size, b"\0"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("change", [overwrite_a_block, pytest.param(swap_the_image, marks=long)])
def test_a_clean_cache_is_dropped_if_its_backing_file_has_changed(scratch, change):
    scratch.expect_warning("dropping its clean cached data")
    mount, file = scratch.start(content=OLD), scratch.path / "data.img"
    warm(mount, len(OLD))
    mount.umount()
    change(file)
    assert holds(scratch.mount().image(), file.read_bytes())


@pytest.mark.parametrize("change", [overwrite_a_block, pytest.param(swap_the_image, marks=long)])
@pytest.mark.parametrize("way_out", ["--trust-backing", pytest.param("--discard-dirty-data", marks=long)])
def test_a_dirty_cache_refuses_a_changed_backing_file_and_names_the_ways_out(scratch, change, way_out):
    scratch.expect_warning("data")
    mount, file, cache = (
        scratch.start(*KEEP_DIRTY, content=OLD),
        scratch.path / "data.img",
        scratch.path / "cache.bin",
    )
    warm(mount, len(OLD))
    write_at(mount.image(), 0, NEW)
    mount.umount("--keep-dirty")
    change(file)
    changed, before = file.read_bytes(), digests(file, cache)
    for message in mount_refusal(scratch, "--cache", cache), refusal("recover", cache):
        assert "--trust-backing data" in message and "--discard-dirty-data" in message
    assert digests(file, cache) == before

    trusted = way_out == "--trust-backing"
    mount = scratch.mount("--cache", cache, way_out, *["data"] * trusted)
    expected = NEW + changed[MIB:] if trusted else changed
    assert holds(mount.image(), expected)
    mount.umount()
    assert holds(file, expected)


@long
def test_a_backing_file_that_was_moved_is_found_by_naming_it_again(scratch):
    mount = scratch.start(*KEEP_DIRTY, content=OLD)
    write_at(mount.image(), 0, NEW)
    mount.umount("--keep-dirty")
    moved = (scratch.path / "data.img").rename(scratch.path / "moved, 'with' spaces.img")
    scratch.mount("--cache", scratch.path / "cache.bin", "--backing", f"data={moved}").umount("--keep-dirty")
    scratch.mount().umount()
    assert holds(moved, CONTENT)


def test_growth_keeps_everything_and_shrinking_below_dirty_data_is_refused(scratch):
    mount, file = scratch.start(*KEEP_DIRTY, content=OLD), scratch.path / "data.img"
    write_at(mount.image(), 60 * MIB, NEW)
    mount.umount("--keep-dirty")
    os.truncate(file, 80 * MIB)
    mount = scratch.mount()
    assert mount.image().stat().st_size == 80 * MIB and is_cached(mount, NEW, 60 * MIB)

    os.truncate(file, 96 * MIB)
    mount.run("grow", "data")
    assert mount.image().stat().st_size == 96 * MIB and is_cached(mount, NEW, 60 * MIB)
    write_at(mount.image(), 95 * MIB, NEW)
    mount.umount("--keep-dirty")

    os.truncate(file, 48 * MIB)
    message = mount_refusal(scratch, "--cache", scratch.path / "cache.bin")
    assert "96 MiB" in message and "48 MiB" in message and file.stat().st_size == 48 * MIB
    os.truncate(file, 96 * MIB)
    scratch.expect_warning("data")
    scratch.mount("--cache", scratch.path / "cache.bin", "--trust-backing", "data").umount()
    assert holds(file, OLD) and holds(file, NEW, 60 * MIB) and holds(file, NEW, 95 * MIB)


@long
def test_shrinking_under_a_running_mount_is_refused_with_both_sizes(scratch):
    scratch.expect_warning("data")
    mount, file = scratch.start(*KEEP_DIRTY, content=OLD), scratch.path / "data.img"
    write_at(mount.image(), 60 * MIB, NEW)
    os.truncate(file, 48 * MIB)
    message = refusal("grow", mount.path, "data")
    assert "64 MiB" in message and "48 MiB" in message
    assert is_cached(mount, NEW, 60 * MIB) and read_or_none(mount.image(), 50 * MIB) is None


@pytest.mark.long
def test_a_second_mount_of_a_device_is_refused_naming_the_first(scratch):
    first, cache, file = scratch.start(content=OLD), scratch.path / "cache.bin", scratch.path / "data.img"
    (link := scratch.path / "link").hardlink_to(file)
    for arguments in ["--cache", cache], ["--backing", file], ["--backing", link]:
        assert str(first.path) in mount_refusal(scratch, *arguments, at="second")
    assert str(first.path) in refusal("recover", cache)

    second = scratch.mount("--cache", scratch.cache("other"), at="second")
    scratch.expect_warning("refused")
    assert str(first.path) in refusal("register", second.path, "--backing", file)
    assert str(first.path) in echo_refusal(second, "register_cache", cache)
    assert "data" in echo_refusal(first, "register_dev", f"twin {file}")
    assert str(first.path) in echo_refusal(first, "register_dev", f"twin {link}")
    assert holds(first.image(), OLD)
    first.umount()
    second.run("register", "--backing", f"data={file}")
    assert holds(second.image(), OLD)


@long
def test_a_second_mount_of_a_block_device_or_an_export_is_refused_naming_the_first(scratch):
    with Nbdkit("memory", "64M") as server:
        cache, disk = scratch.losetup(scratch.cache()), scratch.losetup(scratch.backing())
        first = scratch.mount("--cache", cache, "--backing", disk, "--backing", f"far={server.uri}")
        for arguments in ["--cache", cache], ["--backing", disk], ["--backing", f"x={server.uri}"]:
            assert str(first.path) in mount_refusal(scratch, *arguments, at="second")
        for file in "cache.bin", "data.img":
            mount_refusal(scratch, "--backing", scratch.path / file, at="second")
        first.umount()
    scratch.skip_check()
    fusecache("check", cache)


@long
def test_a_drain_never_pads_a_file_that_was_cut_short(scratch):
    scratch.expect_warning("data")
    mount, file = scratch.start(*KEEP_DIRTY, content=OLD), scratch.path / "data.img"
    write_at(mount.image(), 60 * MIB, NEW)
    os.truncate(file, 0)
    mount.run("drain", status=1)
    assert read_or_none(mount.image(), 3 * MIB) is None and file.stat().st_size == 0
    assert mount.device()["dirty_bytes"] == MIB


@long
def test_dirty_data_is_not_drained_into_a_file_that_was_deleted(scratch):
    scratch.expect_warning("data")
    mount, file = scratch.start(*KEEP_DIRTY, content=OLD), scratch.path / "data.img"
    write_at(mount.image(), 0, NEW)
    file.unlink()
    mount.run("drain", status=1)
    assert mount.device()["dirty_bytes"] == MIB
    scratch.backing(content=OLD)
    mount.run("drain", status=1)
    assert holds(file, OLD)
    mount.umount("--keep-dirty")
    mount = scratch.mount("--cache", scratch.path / "cache.bin", "--trust-backing", "data")
    mount.write("data/writeback_running", 1)
    assert_drains_by_itself(scratch, mount)


@long
def test_a_backing_device_that_is_gone_for_good_can_be_unregistered(scratch):
    with Nbdkit("file", scratch.backing(content=OLD)) as server:
        start_two(scratch, server).umount("--keep-dirty")
    mount = scratch.mount()
    assert "--discard-dirty-data" in refusal("unregister", mount.path, "data")
    assert "0:1M" in mount.run("unregister", "data", "--discard-dirty-data").stderr
    mount.umount()
    assert [device["name"] for device in scratch.mount().status()["devices"]] == ["near"]


@long
def test_an_image_of_an_odd_size_grows_with_its_last_block_dirty(scratch):
    size = MIB + 700
    mount, file = scratch.start(*KEEP_DIRTY, size=size), scratch.path / "data.img"
    write_at(mount.image(), size - 100, NEW[:100])
    write_at(file, size, OTHER)
    mount.run("grow", "data")
    assert holds(mount.image(), NEW[:100] + OTHER, size - 100)
    mount.umount()
    assert holds(file, NEW[:100] + OTHER, size - 100)
