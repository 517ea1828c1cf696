import errno
import json
import os
import re
import resource
import stat
from pathlib import Path

import pytest

from fusecache.units import parse_size
from fusecache_cli import formatter
from tests.mounts import MIB, fusecache, run, write_at

UUID = "0b5f2a5e-7a40-4c0c-8a0e-3f3d7c1d2e4f"


def test_a_new_file_is_private_reserved_and_as_asked(cli):
    options = ["--size", "16 MiB", "--bucket", "64k", "--cset-uuid", UUID.upper(), "--label", "fast one"]
    output = cli("format", "a", "b", *options).out
    assert output.startswith("RAM needed:") and output.split()[-1] == UUID
    for status in map(os.stat, "ab"):
        assert (stat.S_IMODE(status.st_mode), status.st_size) == (0o600, 16 * MIB)
        assert status.st_blocks * 512 >= 16 * MIB
    found = json.loads(cli("inspect", "b", "--json").out)
    assert [found["pool"][key] for key in ("uuid", "label", "bucket_bytes")] == [UUID, "fast one", 65536]
    assert [cache["path"] for cache in found["caches"]] == [os.path.abspath("a"), os.path.abspath("b")]


def test_a_blank_file_needs_no_force_and_keeps_its_size(cli):
    Path("a").write_bytes(bytes(12 * MIB))
    os.chmod("a", 0o644)
    assert "other users can read it" in cli("format", "a").out
    assert os.path.getsize("a") == 12 * MIB


@pytest.mark.parametrize("offset", [0, 700 * MIB + 5, 1024 * MIB - 1])
def test_one_byte_of_other_data_anywhere_in_a_sparse_file_needs_force(cli, offset):
    Path("a").touch()
    os.truncate("a", 1024 * MIB)
    write_at("a", offset, b"x", sync=False)
    assert "--force" in cli("format", "a", "--size", "16M", status=1).err
    assert os.path.getsize("a") == 1024 * MIB
    cli("format", "a", "--size", "16M", "--force")
    assert os.path.getsize("a") == 16 * MIB
    cli("check", "a")


def test_a_filesystem_is_named_and_no_other_device_is_made(cli):
    run("mkfs.ext4", "-q", "disk", "16M")
    before = Path("disk").read_bytes()
    message = cli("format", "new", "disk", "--size", "32M", status=1).err
    assert "a filesystem (ext4)" in message and "--backing" in message
    assert os.listdir() == ["disk"] and Path("disk").read_bytes() == before


def test_a_clean_cache_needs_force(cli):
    first = cli("format", "a", "--size", "16M").out.split()[-1]
    assert "--force" in cli("format", "a", status=1).err
    assert cli("format", "a", "--force").out.split()[-1] != first


@pytest.mark.parametrize("flags", [[], ["--force"], ["--force", "--size", "12M"]])
@pytest.mark.parametrize("caches", [["a"], ["a", "b"]])
def test_dirty_data_is_refused_with_its_amount_and_the_way_to_save_it(cli, dirty_pool, flags, caches):
    cache = dirty_pool(*caches).caches[-1]
    before = cache.read_bytes()
    message = cli("format", cache, *flags, status=1).err
    assert "2 MiB of dirty data" in message and f"fusecache recover {cache}" in message
    assert cache.read_bytes() == before


def test_dirty_data_goes_only_with_its_own_flag(cli, dirty_pool):
    pool = dirty_pool()
    cli("format", pool.cache, "--discard-dirty-data")
    assert json.loads(cli("inspect", pool.cache, "--json").out)["devices"] == []
    assert pool.backing.read_bytes() == pool.old


def test_a_cache_that_cannot_be_read_counts_as_dirty(cli, dirty_pool):
    cache = dirty_pool().cache
    for offset in (100, 32768 + 100):
        write_at(cache, offset, b"rot")
    assert "may hold dirty data" in cli("format", cache, "--force", status=1).err
    cli("format", cache, "--discard-dirty-data")


@pytest.mark.parametrize("failure", [OSError(errno.EIO, "I/O error"), KeyboardInterrupt()])
def test_a_format_that_stops_leaves_the_files_as_they_were(cli, monkeypatch, failure):
    async def fail(*arguments, **options):
        raise failure

    monkeypatch.setattr(formatter, "format_pool", fail)
    Path("old").write_bytes(b"mine")
    cli("format", "new", "old", "--size", "16M", "--force", status=1)
    assert os.listdir() == ["old"] and Path("old").read_bytes() == b"mine"


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["a"], 1, "give --size"),
        (["a", "--size", "20"], 1, "--size 20G"),
        (["a", "--size", "1M"], 1, "at least"),
        (["a", "--size", "0"], 1, "at least"),
        (["a", "--size", "-5"], 2, "not a size"),
        (["a", "--size", "1Y"], 1, "under 16 TiB"),
        (["a", "--size", "16M", "--bucket", "100k"], 1, "power of two"),
        (["a", "--size", "16M", "--cset-uuid", "42"], 2, "UUID"),
        (["a", "--size", "16M", "--label", "two\nlines"], 2, "one line"),
        (["a", "./a", "--size", "16M"], 2, "twice"),
        (["no/such/a", "--size", "16M"], 1, "make its directory"),
        ([".", "--size", "16M"], 1, "is a directory"),
        (["nbd://localhost/a"], 1, "only be a backing device"),
    ],
)
def test_bad_input_is_explained_and_makes_nothing(cli, arguments, status, words):
    assert words in cli("format", *arguments, status=status).err
    assert os.listdir() == []


def test_a_7_tb_cache_under_a_small_memory_limit_is_refused_after_stating_its_need(tmp_path):
    path = tmp_path / "huge"
    path.touch()
    os.truncate(path, 7 * 10**12)
    limit = lambda: resource.setrlimit(resource.RLIMIT_AS, (512 * MIB, 512 * MIB))  # noqa: E731
    result = fusecache("format", path, status=1, preexec_fn=limit)
    stated = parse_size(re.fullmatch(r"RAM needed: (.*)\n", result.stdout)[1])
    assert 16 < stated / (7 * 10**12 / 4096) < 64  # bytes for each block
    assert "ulimit -v" in result.stderr
    assert path.stat().st_blocks == 0


def test_a_full_host_keeps_nothing_half_made(cli, scratch):
    host = scratch.mount_filesystem("none", "-t", "tmpfs", "-o", "size=24M")
    message = cli("format", host / "a", host / "b", "--size", "16M", status=1).err
    assert "only 8 MiB is free" in message
    assert os.listdir(host) == []


def test_a_block_device_may_be_used_in_part_but_not_while_it_is_claimed(cli, scratch):
    loop = scratch.losetup(scratch.backing("ssd", 64 * MIB))
    assert "has only 64 MiB" in cli("format", loop, "--size", "65M", status=1).err
    with open(os.open(loop, os.O_RDONLY | os.O_EXCL), "rb"):
        assert "in use" in cli("format", loop, "--force", status=1).err
    cli("format", loop, "--size", "32M")
    assert 31 * MIB < json.loads(cli("inspect", loop, "--json").out)["pool"]["capacity_bytes"] < 32 * MIB


def test_the_devices_of_a_running_mount_are_refused_by_every_offline_command(cli, scratch):
    mount = scratch.start()
    cache, flags = scratch.path / "cache.bin", ["--force", "--discard-dirty-data"]
    attempts = [["format", path, *flags] for path in (cache, scratch.path / "data.img")]
    for attempt in [*attempts, *([name, cache] for name in ("inspect", "check", "recover"))]:
        assert f"in use by the mount at {mount.path}" in cli(*attempt, status=1).err
