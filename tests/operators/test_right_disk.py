"""An image follows its device, whatever happens to the paths."""

import contextlib
import os
import shutil
import signal

import pytest

from tests.mounts import MIB, is_running, run, wait_until, write_at
from tests.nbdkit import Nbdkit
from tests.operators.disks import (
    NEW,
    NEWER,
    OLD,
    OTHER,
    UNSAMPLED,
    copy,
    dirty_pool,
    filesystem,
    over,
    swap,
    two_images,
)
from tests.scenarios.user import (
    BLOCK,
    KEEP_DIRTY,
    digests,
    holds,
    is_cached,
    mount_refusal,
    read_or_none,
    warm,
)

long = pytest.mark.long


@pytest.mark.parametrize("is_named", [False, pytest.param(True, marks=long)])
def test_another_file_at_the_path_is_not_served_until_it_is_vouched_for(scratch, is_named):
    mount, file = scratch.start(content=OLD), scratch.path / "data.img"
    warm(mount, len(OLD))
    mount.umount()
    scratch.backing("other", content=OTHER).rename(file)
    words = ["--cache", scratch.path / "cache.bin", *["--backing", f"data={file}"] * is_named]
    before = digests(file, scratch.path / "cache.bin")
    assert "--trust-backing data" in mount_refusal(scratch, *words)
    assert "another device" in mount_refusal(scratch, *words, "--discard-dirty-data")
    assert digests(file, scratch.path / "cache.bin") == before
    scratch.expect_warning("dropping its clean")
    scratch.mount(*words, "--trust-backing", "data").umount()
    assert holds(scratch.mount().image(), OTHER)


@long
def test_a_stranger_at_one_path_holds_up_no_other_image_and_the_right_disk_is_taken_on_its_return(scratch):
    scratch.expect_warning("a: ", r"a \(.*a read of 0:4k failed")
    one, two = scratch.backing("one", content=OLD), scratch.backing("two", content=OLD)
    two_images(scratch, one, two).umount()
    swap(one, stranger := scratch.backing("stranger", content=OTHER))
    mount = scratch.mount()
    assert "another device" in mount.result.stderr and mount.device("a")["state"] == "inconsistent"
    assert read_or_none(mount.image("a"), 0) is None and holds(mount.image("b"), OLD)
    write_at(mount.image("a"), 0, NEW)
    mount.run("drain", status=1)
    swap(one, stranger)
    wait_until(lambda: mount.device("a")["available"], "the disk's return")
    mount.umount()
    assert holds(one, over(NEW)) and holds(stranger, OTHER)


@long
@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
def test_a_file_moved_over_the_backing_file_is_neither_shown_nor_written(scratch, mode):
    scratch.expect_warning("")
    mount, file = scratch.start("--mode", mode, content=OLD), scratch.path / "data.img"
    scratch.backing("other", content=OTHER).rename(file)

    def is_refused():
        assert read_or_none(mount.image(), 3 * MIB) in (None, OLD[3 * MIB :][:BLOCK])
        with contextlib.suppress(OSError):
            write_at(mount.image(), 0, NEW)
        mount.run("drain", status=None)
        return mount.device()["state"] == "inconsistent"

    wait_until(is_refused, "the refusal")
    assert holds(file, OTHER)


@pytest.mark.parametrize(
    ("second", "is_named"),
    [(OLD, True), pytest.param(OLD, False, marks=long), pytest.param(OTHER, False, marks=long)],
    ids=["clones, named again", "clones", "two disks"],
)
def test_disks_that_swap_their_paths_each_get_their_own_dirty_data(scratch, second, is_named):
    one, two = scratch.backing("one", content=OLD), scratch.backing("two", content=second)
    mount = two_images(scratch, one, two)
    write_at(mount.image("a"), 0, NEW)
    write_at(mount.image("b"), 0, NEWER)
    mount.umount("--keep-dirty")
    swap(one, two)
    words = [
        "--cache",
        scratch.path / "cache.bin",
        *["--backing", f"a={one}", "--backing", f"b={two}"] * is_named,
    ]
    for last in ("--keep-dirty",), ():
        mount = scratch.mount(*words)
        assert is_cached(mount, NEW, name="a") and is_cached(mount, NEWER, name="b")
        mount.umount(*last)
    assert holds(two, over(NEW)) and holds(one, over(NEWER, second))


@long
def test_a_block_device_is_found_under_another_number_and_stays_warm(scratch):
    disk = scratch.losetup(file := scratch.backing(content=OLD))
    dirty_pool(scratch, disk)
    scratch.losetup(file)
    run("losetup", "--detach", disk)
    mount = scratch.mount()
    assert is_cached(mount, over(NEW)) and mount.device()["path"] != disk
    os.kill(pid := mount.supervisor_pid, signal.SIGTERM)
    wait_until(lambda: not is_running(pid), "the stop")
    mount = scratch.mount()
    assert is_cached(mount, over(NEW))
    mount.umount()
    assert holds(file, over(NEW))


@long
def test_a_pool_is_copied_with_one_flag_and_the_original_goes_on(scratch):
    scratch.expect_warning("dropping its clean")
    cache, file = dirty_pool(scratch), scratch.path / "data.img"
    words = ["--cache", copy(cache, scratch.path / "new.bin")]
    words += ["--backing", f"data={copy(file, scratch.path / 'new.img')}"]
    assert "--trust-backing data" in mount_refusal(scratch, *words)
    scratch.mount(*words, "--trust-backing", "data").umount()
    assert holds(scratch.path / "new.img", over(NEW)) and holds(file, OLD)
    assert is_cached(scratch.mount(), over(NEW))


@long
def test_a_pool_moves_to_a_host_without_claims_and_back(scratch):
    dirty_pool(scratch)
    home = (scratch.state / "claims").rename(scratch.state / "home")
    mount = scratch.mount()
    assert is_cached(mount, over(NEW))
    write_at(mount.image(), 0, NEWER)
    mount.umount("--keep-dirty")
    shutil.rmtree(scratch.state / "claims")
    home.rename(scratch.state / "claims")
    assert is_cached(scratch.mount(), over(NEWER))


@long
def test_files_on_a_filesystem_with_no_stable_id_need_no_flag(scratch):
    """They are images of another mount, which has other inodes and times at each start."""
    lower = ["--backing", f"cache={scratch.cache()}", "--backing", f"disk={scratch.backing(content=OLD)}"]
    scratch.skip_check()
    below = scratch.mount(*lower, at="lower")
    mount = scratch.mount(
        "--cache", below.image("cache"), "--backing", f"data={below.image('disk')}", *KEEP_DIRTY
    )
    warm(mount, len(OLD))
    write_at(mount.image(), 0, NEW)
    mount.crash()
    mount.umount("--keep-dirty")
    below.umount()
    below = scratch.mount(*lower[2:], *lower[:2], at="lower")
    mount = scratch.mount("--cache", below.image("cache"))
    assert is_cached(mount, NEW)
    mount.umount()
    assert holds(below.image("disk"), over(NEW))


@long
def test_the_same_file_in_two_copies_of_a_filesystem_makes_two_images(scratch):
    first, file = filesystem(scratch, "first")
    (first / "disk").write_bytes(OLD)
    run("fsfreeze", "--freeze", first)
    clone = copy(file, scratch.path / "second.img")
    run("fsfreeze", "--unfreeze", first)
    second = scratch.mount_filesystem(scratch.losetup(clone), at="second")
    mount = scratch.mount("--cache", scratch.cache(), "--backing", f"a={first}/disk", *KEEP_DIRTY)
    write_at(mount.image("a"), 0, NEW)
    mount.run("register", "--backing", f"b={second}/disk", "--mode", "writeback")
    write_at(mount.image("b"), 0, NEWER)
    mount.umount("--keep-dirty")
    for folder in first, second:
        assert "dirty data" in mount_refusal(scratch, "--backing", folder / "disk")
    scratch.mount().umount()
    assert holds(first / "disk", over(NEW)) and holds(second / "disk", over(NEWER))


@long
def test_a_file_that_was_written_past_a_failed_cache_and_then_moved_gives_the_newest_data(scratch):
    scratch.skip_check()
    scratch.expect_warning("")
    cache = scratch.losetup(scratch.cache())
    mount = scratch.mount("--cache", cache, "--backing", f"data={scratch.backing(content=OLD)}")
    warm(mount, len(OLD))
    saved = copy(scratch.path / "cache.bin", scratch.path / "saved")
    os.truncate(scratch.path / "cache.bin", 0)
    run("losetup", "--set-capacity", cache)
    write_at(mount.image(), UNSAMPLED, NEW[:BLOCK])
    mount.umount()
    copy(saved, scratch.path / "cache.bin")
    run("losetup", "--set-capacity", cache)
    moved = copy(scratch.path / "data.img", scratch.path / "moved.img")
    mount = scratch.mount("--cache", cache, "--backing", f"data={moved}", "--trust-backing", "data")
    assert holds(mount.image(), NEW[:BLOCK], UNSAMPLED)
    mount.umount()


@pytest.mark.parametrize("kind", ["block device", pytest.param("export", marks=long)])
def test_a_disk_that_was_used_bare_after_umount_shows_its_own_bytes(scratch, kind):
    scratch.expect_warning("dropping its clean")
    file = scratch.backing(content=OLD)
    with Nbdkit("file", file) as server:
        disk = server.uri if kind == "export" else scratch.losetup(file)
        mount = scratch.mount("--cache", scratch.cache(), "--backing", f"data={disk}")
        warm(mount, len(OLD))
        mount.umount()
        vouched = ["--trust-backing", "data"] * (kind == "export")
        mount = scratch.mount("--cache", scratch.path / "cache.bin", *vouched)
        assert is_cached(mount, OLD)
        mount.umount()
        write_at(file if kind == "export" else disk, UNSAMPLED, NEW[:BLOCK])
        mount = scratch.mount()
        assert holds(mount.image(), NEW[:BLOCK], UNSAMPLED)
        mount.umount()


@long
def test_dirty_data_after_a_whole_discard_and_a_crash_goes_to_no_other_export(scratch):
    file = scratch.backing(content=OLD)
    with Nbdkit("file", file) as server:
        mount = scratch.mount("--cache", scratch.cache(), "--backing", f"data={server.uri}", *KEEP_DIRTY)
        write_at(mount.image(), 0, NEW)
        run("fallocate", "--punch-hole", "--length", 64 * MIB, mount.image())
        write_at(mount.image(), UNSAMPLED, NEW)
        mount.crash()
        write_at(file, 0, OTHER)
        assert "content differs" in mount_refusal(scratch, "--cache", scratch.path / "cache.bin")
        assert holds(file, OTHER)
