"""Bytes rot on the cache device, and commands are aimed at a cache that holds the only copy of some data."""

import shutil

import pytest

from fusecache.store.geometry import HEADER_BYTES, SUPERBLOCK_OFFSETS
from tests.mounts import MIB, fusecache, write_at
from tests.scenarios.user import (
    BLOCK,
    KEEP_DIRTY,
    digests,
    flip,
    holds,
    is_cached,
    mount_refusal,
    noise,
    read,
    refusal,
    unreadable_blocks,
    warm,
)

OLD, NEW = noise(1, 2 * MIB), noise(2, MIB)
CONTENT = NEW + OLD[MIB:]
SPOT = 37 * BLOCK
VERSION_AT = 24  # in a superblock


def half_dirty(scratch):
    """The first MiB is dirty, and the second clean and cached."""
    mount = scratch.start(*KEEP_DIRTY, content=OLD)
    warm(mount, 2 * MIB)
    write_at(mount.image(), 0, NEW)
    return mount


def rot_block(scratch, offset):
    cache = scratch.path / "cache.bin"
    flip(cache, cache.read_bytes().index(CONTENT[offset : offset + BLOCK]) + 1000)


def test_a_rotten_clean_block_is_fetched_again_and_a_dirty_one_gives_eio_until_rewritten(scratch):
    scratch.expect_warning("")
    mount = half_dirty(scratch)
    rot_block(scratch, SPOT)
    rot_block(scratch, MIB + SPOT)
    assert unreadable_blocks(mount.image(), CONTENT) == [SPOT]
    assert "148k:4k" in mount.run("status", status=None).stdout

    mount.umount("--keep-dirty")
    mount = scratch.mount()
    assert unreadable_blocks(mount.image(), CONTENT) == [SPOT]
    write_at(mount.image(), SPOT, CONTENT[SPOT : SPOT + BLOCK])
    assert is_cached(mount, NEW)
    mount.umount()
    assert holds(scratch.path / "data.img", CONTENT)


@pytest.mark.parametrize(
    "way_out",
    ["umount", *(pytest.param(way, marks=pytest.mark.long) for way in ("detach", "unregister", "recover"))],
)
def test_a_rotten_dirty_block_is_given_up_only_on_request(scratch, way_out):
    scratch.expect_warning("")
    mount, cache = half_dirty(scratch), scratch.path / "cache.bin"
    rot_block(scratch, SPOT)
    command = [way_out, mount.path, *(["data"] if way_out != "umount" else [])]
    if way_out == "recover":
        mount.umount("--keep-dirty")
        fusecache("check", cache, status=1)
        command = ["recover", cache]

    message = fusecache(*command, status=1).stderr
    assert "148k:4k" in message and "--discard-dirty-data" in message
    result = fusecache(*command, "--discard-dirty-data")
    assert "148k:4k" in result.stdout + result.stderr
    assert holds(scratch.path / "data.img", NEW[:SPOT] + OLD[SPOT : SPOT + BLOCK] + CONTENT[SPOT + BLOCK :])


@pytest.mark.parametrize("copy", [0, pytest.param(1, marks=pytest.mark.long)])
def test_a_rotten_superblock_is_repaired_from_its_copy(scratch, copy):
    scratch.expect_warning("superblock")
    cache = scratch.path / "cache.bin"
    half_dirty(scratch).umount("--keep-dirty")
    flip(cache, SUPERBLOCK_OFFSETS[copy] + 100)
    report = fusecache("check", cache, status=None)
    assert "superblock" in report.stdout + report.stderr
    mount = scratch.mount()
    assert is_cached(mount, CONTENT)
    mount.umount("--keep-dirty")
    flip(cache, SUPERBLOCK_OFFSETS[1 - copy] + 100)
    fusecache("recover", cache)
    assert holds(scratch.path / "data.img", CONTENT)


@pytest.mark.parametrize(("byte", "cause"), [(100, "damaged"), (VERSION_AT, "newer")])
@pytest.mark.long
def test_a_cache_that_cannot_be_understood_is_refused_and_left_alone(scratch, byte, cause):
    cache, file = scratch.path / "cache.bin", scratch.path / "data.img"
    half_dirty(scratch).umount("--keep-dirty")
    for offset in SUPERBLOCK_OFFSETS:
        flip(cache, offset + byte)
    before = digests(cache, file)
    assert cause in mount_refusal(scratch, "--cache", cache)
    assert cause in refusal("recover", cache)
    refusal("format", cache, "--force")
    assert digests(cache, file) == before
    for offset in SUPERBLOCK_OFFSETS:
        flip(cache, offset + byte)
    assert is_cached(scratch.mount(), CONTENT)


@pytest.mark.parametrize(
    ("ending", "pages"),
    [("crash", 2), *(pytest.param(ending, 8, marks=pytest.mark.long) for ending in ("crash", "stop"))],
)
@pytest.mark.long
def test_rot_in_the_journal_or_a_checkpoint_never_gives_wrong_bytes(scratch, ending, pages):
    scratch.expect_warning("")
    scratch.skip_check()
    mount, cache = half_dirty(scratch), scratch.path / "cache.bin"
    mount.crash() if ending == "crash" else mount.umount("--keep-dirty")
    mount.umount("--keep-dirty", status=None)
    sound = cache.read_bytes()
    data = {bytes(BLOCK)} | {(OLD + NEW)[at : at + BLOCK] for at in range(0, len(OLD + NEW), BLOCK)}
    log = [at for at in range(HEADER_BYTES, len(sound), BLOCK) if sound[at : at + BLOCK] not in data]
    assert log

    for page in log[:: -max(1, len(log) // pages)][:pages]:
        write_at(cache, 0, sound)
        shutil.rmtree(scratch.state / "claims", ignore_errors=True)  # or it would be an old copy
        flip(cache, page + 70)
        before = digests(cache, scratch.path / "data.img")
        result = fusecache("mount", mount.path, "--cache", cache, status=None)
        if result.returncode:
            assert "damaged" in result.stderr and digests(cache, scratch.path / "data.img") == before
        else:
            assert set(unreadable_blocks(mount.image(), CONTENT)) <= set(range(0, len(NEW), BLOCK))
            mount.umount("--keep-dirty")


@pytest.mark.long
def test_format_refuses_a_killed_cache_with_dirty_data_and_recover_saves_it(scratch):
    data, cache = noise(3, 16 * MIB), scratch.path / "cache.bin"
    mount = scratch.start(*KEEP_DIRTY, cache_size=64 * MIB)
    write_at(mount.image(), 0, data)
    assert str(mount.path) in refusal("format", cache, "--force", "--discard-dirty-data")
    mount.crash()

    before = digests(cache)
    for flags in [], ["--force"], ["--force", "--size", "16M"]:
        message = refusal("format", cache, *flags)
        assert "16 MiB" in message and "fusecache recover" in message
    assert digests(cache) == before

    fusecache("recover", cache)
    assert holds(scratch.path / "data.img", data)
    assert "--force" in refusal("format", cache)
    fusecache("format", cache, "--force")
    mount = scratch.mount("--cache", cache, "--backing", f"data={scratch.path / 'data.img'}")
    assert holds(mount.image(), data)


@pytest.mark.long
def test_formatting_dirty_data_away_leaves_the_backing_device_usable(scratch):
    scratch.expect_warning("")
    half_dirty(scratch).umount("--keep-dirty")
    fusecache("format", scratch.path / "cache.bin", "--discard-dirty-data")
    mount = scratch.mount(
        "--cache", scratch.path / "cache.bin", "--backing", f"data={scratch.path / 'data.img'}"
    )
    assert read(mount.image(), 0, 2 * MIB) == OLD
