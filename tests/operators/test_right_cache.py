"""Old copies, reformatted members, and a state directory that is full or damaged."""

import fcntl
import shutil

import pytest

from tests.mounts import MIB, fusecache, run, write_at
from tests.operators.disks import (
    NEW,
    NEWER,
    OLD,
    OTHER,
    UNSAMPLED,
    copy,
    dirty_pool,
    filesystem,
    fill,
    over,
)
from tests.scenarios.user import (
    BLOCK,
    KEEP_DIRTY,
    digests,
    holds,
    mount_refusal,
    refusal,
    warm,
)

long = pytest.mark.long


@pytest.mark.parametrize("way_out", ["--roll-back", pytest.param("--discard-dirty-data-of", marks=long)])
@pytest.mark.long
def test_an_old_copy_of_the_cache_is_refused_and_names_both_ways_out(scratch, way_out):
    scratch.expect_warning("data: ")
    disk = scratch.losetup(file := scratch.backing(content=OLD))
    old = copy(cache := dirty_pool(scratch, disk), scratch.path / "old.bin")
    mount = scratch.mount()
    write_at(mount.image(), 0, NEWER)
    mount.umount()
    newer = copy(cache, scratch.path / "newer.bin")
    before = digests(copy(old, cache), file)
    for message in (
        mount_refusal(scratch, "--cache", cache, "--trust-backing", "data"),
        refusal("recover", cache),
    ):
        assert "out of date" in message and f"{way_out} data" in message
    assert digests(cache, file) == before

    expected = over(NEW if way_out == "--roll-back" else NEWER)
    mount = scratch.mount("--cache", cache, way_out, "data")
    assert holds(mount.image(), expected)
    mount.umount()
    assert holds(scratch.mount("--cache", newer).image(), expected)


@long
def test_a_copy_of_a_running_cache_is_old_after_the_next_drain(scratch):
    mount, cache = scratch.start(*KEEP_DIRTY, content=OLD), scratch.path / "cache.bin"
    write_at(mount.image(), UNSAMPLED, NEW[:BLOCK])
    old = copy(cache, scratch.path / "old.bin")
    write_at(mount.image(), UNSAMPLED, NEWER[:BLOCK])
    mount.run("drain")
    mount.crash()
    assert "out of date" in mount_refusal(scratch, "--cache", copy(old, cache))


@long
@pytest.mark.parametrize("ending", ["stop", "crash"])
def test_an_old_copy_of_one_member_is_refused_with_the_other_or_alone(scratch, ending):
    one, two = scratch.backing("one", 32 * MIB), scratch.backing("two", 32 * MIB)
    fusecache("format", one, two)
    old = copy(dirty_pool(scratch, cache=one), scratch.path / "old.bin")
    mount = scratch.mount("--cache", one)
    write_at(mount.image(), 0, NEWER)
    if ending == "crash":
        mount.crash()
    mount.umount("--keep-dirty")
    current = copy(one, scratch.path / "current.bin")
    before = digests(copy(old, one), two)
    for flags in [], ["--trust-backing", "data"]:
        assert "out of date" in mount_refusal(scratch, "--cache", one, "--without", "cache1", *flags)
    shutil.rmtree(scratch.state / "claims")
    assert "out of date" in mount_refusal(scratch, "--cache", one, "--cache", two)
    assert digests(one, two) == before
    assert holds(scratch.mount("--cache", copy(current, one)).image(), over(NEWER))


def test_a_member_that_was_put_to_another_use_is_left_alone(scratch):
    one, two = scratch.backing("one", 32 * MIB), scratch.backing("two", 32 * MIB)
    fusecache("format", one, two)
    write_at(two, 0, bytes(64 << 10) + OTHER)  # as mkfs.btrfs leaves it
    before = digests(two)
    assert "cache1" in mount_refusal(scratch, "--cache", one, "--backing", scratch.backing())
    assert digests(two) == before


@long
def test_a_member_is_not_formatted_while_its_sibling_cannot_be_looked_at(scratch):
    one, two = scratch.backing("one", 32 * MIB), scratch.backing("two", 32 * MIB)
    fusecache("format", one, two)
    before = digests(dirty_pool(scratch, cache=one))
    with two.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert "--discard-dirty-data" in refusal("format", "--force", one)
    assert digests(one) == before


@long
def test_writes_go_on_when_the_filesystem_of_cache_and_claims_is_full(scratch):
    scratch.expect_warning("")
    small, _ = filesystem(scratch, "small")
    (small / "claims").mkdir()
    (scratch.state / "claims").symlink_to(small / "claims")
    fusecache("format", cache := small / "cache", "--size", "64M", "--sparse")
    scratch.skip_check()
    mount = scratch.mount("--cache", cache, "--backing", f"data={scratch.backing(content=OLD)}")
    warm(mount, len(OLD))
    fill(small)
    for offset in range(0, 16 * MIB, BLOCK * 16):
        write_at(mount.image(), offset, NEW[: BLOCK * 16])
    assert mount.status()["caches"][0]["state"] == "failed" or mount.status()["caches"][0]["io_errors"]
    mount.umount()
    for filler in small.glob("filler*"):
        filler.unlink()
    mount = scratch.mount("--cache", cache)
    assert holds(mount.image(), NEW[: BLOCK * 16] * 256)
    mount.umount()


@long
def test_a_claim_that_cannot_be_read_counts_as_dirty_and_strands_nothing(scratch):
    scratch.expect_warning("data: ")
    cache = dirty_pool(scratch)
    [claim] = (scratch.state / "claims").iterdir()
    claim.write_text("{")
    for words in ["--backing", scratch.path / "data.img"], ["--cache", cache]:
        assert str(claim) in mount_refusal(scratch, *words)
    scratch.mount("--cache", cache, "--trust-backing", "data").umount()
    assert holds(scratch.path / "data.img", over(NEW))


@pytest.mark.parametrize("kind", ["block device", pytest.param("filesystem", marks=long)])
def test_recover_saves_the_dirty_data_of_a_cache_that_has_gone_read_only(scratch, kind):
    scratch.skip_check()
    if kind == "filesystem":
        folder, _ = filesystem(scratch, "ssd", 64 * MIB)
        cache = dirty_pool(scratch, cache=copy(scratch.cache(), folder / "cache"))
        run("mount", "-o", "remount,ro", folder)
    else:
        cache = scratch.losetup(dirty_pool(scratch), "--read-only")
    fusecache("recover", cache)
    file = scratch.path / "data.img"
    assert holds(file, over(NEW))
    assert holds(scratch.mount("--backing", f"data={file}").image(), over(NEW))
