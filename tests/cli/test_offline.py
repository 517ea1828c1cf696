"""inspect, check and recover, on the files of a pool that crashed with dirty data."""

import json
import os
from pathlib import Path

import pytest

from tests.mounts import MIB, write_at


def rot(pool, image_offset):
    """Damages the cached copy of the block at this place of the image."""
    block = pool.image[image_offset : image_offset + 4096]
    write_at(pool.cache, pool.cache.read_bytes().index(block) + 7, bytes([block[7] ^ 1]))


def test_inspect_and_check_report_the_dirty_data_and_write_nothing(cli, dirty_pool):
    pool = dirty_pool()
    before = pool.cache.read_bytes(), pool.cache.stat().st_mtime_ns
    found = json.loads(cli("inspect", pool.cache, "--json").out)
    (device,) = found["devices"]
    assert (found["pool"]["dirty_bytes"], found["pool"]["used_bytes"]) == (2 * MIB, 2 * MIB + 65536)
    assert [device[key] for key in ("name", "path", "state")] == ["data", str(pool.backing), "dirty"]
    text = cli("inspect", pool.cache).out
    assert all(words in text for words in ("my pool", "2 MiB dirty", "writeback_running=0"))
    assert "All is sound" in cli("check", pool.cache).out
    assert (pool.cache.read_bytes(), pool.cache.stat().st_mtime_ns) == before


@pytest.mark.parametrize(
    ("offset", "line", "kind", "verdict"),
    [
        (8192, "  8k:4k", "damaged_clean", "nothing is lost"),
        (2 * MIB, "  2M:4k", "damaged_dirty", "--discard-dirty-data"),
    ],
)
def test_check_names_the_range_that_damage_touches(cli, dirty_pool, offset, line, kind, verdict):
    pool = dirty_pool()
    rot(pool, offset)
    output = cli("check", pool.cache, status=1)
    assert line in output.out.splitlines() and verdict in output.err
    found = json.loads(cli("check", pool.cache, "--json", status=1).out)
    assert found[kind] == {"data": [{"offset": offset, "length": 4096}]}


def test_check_finds_a_damaged_superblock(cli, dirty_pool):
    pool = dirty_pool()
    write_at(pool.cache, 100, b"rot")
    assert "superblock" in cli("check", pool.cache, status=1).err


@pytest.mark.parametrize("caches", [["a"], ["a", "b"]])
def test_recover_leaves_the_image_on_the_backing_device(cli, dirty_pool, caches):
    pool = dirty_pool(*caches)
    assert "data: wrote 2 MiB home" in cli("recover", *reversed(pool.caches)).out
    assert pool.backing.read_bytes() == pool.image
    assert "nothing is dirty" in cli("check", *pool.caches).out
    assert "data: wrote 0 B home" in cli("recover", *pool.caches).out


def test_recover_follows_a_backing_device_that_has_moved(cli, dirty_pool):
    pool = dirty_pool()
    pool.backing.rename("moved.img")
    message = cli("recover", pool.cache, status=1).err
    assert str(pool.backing) in message and "--backing" in message
    cli("recover", pool.cache, "--backing", "data=moved.img")
    assert Path("moved.img").read_bytes() == pool.image


def test_recover_writes_to_a_changed_device_only_when_it_is_vouched_for(cli, dirty_pool):
    pool = dirty_pool()
    pool.backing.write_bytes(bytes(4 * MIB))
    assert "--trust-backing data" in cli("recover", pool.cache, status=1).err
    assert pool.backing.read_bytes() == bytes(4 * MIB)
    cli("recover", pool.cache, "--trust-backing", "data")
    assert pool.backing.read_bytes() == bytes(MIB) + pool.image[MIB : 3 * MIB] + bytes(MIB)


def test_recover_saves_all_but_a_damaged_block_and_gives_that_up_on_request(cli, dirty_pool):
    pool = dirty_pool()
    rot(pool, 2 * MIB)
    message = cli("recover", pool.cache, status=1).err
    assert "2M:4k" in message and "--discard-dirty-data" in message
    hole = slice(2 * MIB, 2 * MIB + 4096)
    assert pool.backing.read_bytes() == pool.image[: hole.start] + pool.old[hole] + pool.image[hole.stop :]
    assert "  2M:4k" in cli("recover", pool.cache, "--discard-dirty-data").out.splitlines()
    assert "nothing is dirty" in cli("check", pool.cache).out


def test_recover_takes_in_no_new_device(cli, dirty_pool):
    pool = dirty_pool()
    Path("other.img").write_bytes(bytes(4 * MIB))
    assert "dta" in cli("recover", pool.cache, "--backing", "dta=other.img", status=1).err
    assert Path("other.img").read_bytes() == bytes(4 * MIB)


@pytest.mark.parametrize("command", ["inspect", "check", "recover"])
@pytest.mark.parametrize(
    ("name", "words"),
    [("absent", "No such file"), ("zeros", "not a cache"), ("empty", "not a cache"), (".", "directory")],
)
def test_what_is_not_a_cache_is_refused(cli, command, name, words):
    Path("zeros").write_bytes(bytes(MIB))
    Path("empty").touch()
    assert words in cli(command, name, status=1).err
    assert sorted(os.listdir()) == ["empty", "zeros"]
