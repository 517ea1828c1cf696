"""A mirrored pool on a real mount."""

import json
import os
import re
import sqlite3
from contextlib import closing

import pytest

from tests.mounts import MIB, fusecache, require_root, run, wait_until, write_at
from tests.scenarios.user import (
    BLOCK,
    KEEP_DIRTY,
    echo_refusal,
    flip,
    holds,
    mount_refusal,
    noise,
    refusal,
    repeating,
)

NEW = noise(2, 2 * MIB)
ONE_DISK = "lie on one disk"


def start_mirror(scratch, caches, *options, size=64 * MIB):
    scratch.expect_warning(ONE_DISK)
    assert ONE_DISK in fusecache("format", *caches, "--mirror").stderr
    named = [word for cache in caches for word in ("--cache", cache)]
    return scratch.mount(*named, "--backing", f"data={scratch.backing(size=size)}", *options)


def files(scratch):
    return [scratch.backing(f"ssd{number}", size * MIB) for number, size in enumerate((32, 24))]


def mirror_of(mount):
    pool = mount.status()["pool"]
    return pool["mirror"], pool["unmirrored_bytes"]


def test_a_mirror_is_scrubbed_loses_a_device_and_gets_another(scratch):
    scratch.expect_warning("degraded", "is missing", "wrong checksum")
    caches = files(scratch)
    mount = start_mirror(scratch, caches, *KEEP_DIRTY)
    write_at(mount.image(), 0, NEW)
    assert mirror_of(mount) == ("whole", 0)
    flip(caches[1], caches[1].read_bytes().index(NEW[:BLOCK]))
    found = json.loads(mount.run("scrub", "--json").stdout)
    assert (found["repaired_blocks"], found["lost_blocks"]) == (1, 0) and found["checked_bytes"] > 2 * len(
        NEW
    )

    mount.crash()
    caches[0].unlink()
    assert "--without cache0" in fusecache("mount", mount.path, "--cache", caches[1], status=1).stderr
    mount = scratch.mount("--cache", caches[0], "--cache", caches[1], "--degraded")
    assert holds(mount.image(), NEW)
    assert "register --cache" in mount.run("status", status=1).stdout
    assert re.search(r"^fusecache_pool_degraded{.*} 1$", mount.read("metrics"), re.M)
    wait_until(lambda: holds(scratch.path / "data.img", NEW), "the drain")

    mount.run("register", "--cache", scratch.cache("ssd0"))
    write_at(mount.image(), 0, NEW[::-1])
    assert mirror_of(mount) == ("whole", 0) and mount.device()["dirty_bytes"] == len(NEW)
    mount.run("status")
    mount.umount()


@pytest.mark.long
def test_one_device_refuses_a_mirror_and_is_scrubbed_all_the_same(scratch):
    scratch.expect_warning("wrong checksum", "damaged or unreadable")
    assert "only one" in refusal("format", scratch.path / "new.bin", "--size", "32M", "--mirror")
    assert "only one" in mount_refusal(scratch, "--cache", scratch.cache("other"), "--set", "dirty_copies=2")
    assert not (scratch.path / "new.bin").exists()
    mount, cache = scratch.start(*KEEP_DIRTY), scratch.path / "cache.bin"
    assert "only one" in echo_refusal(mount, "pool/dirty_copies", 2)
    write_at(mount.image(), 0, NEW)
    flip(cache, cache.read_bytes().index(NEW[MIB : MIB + BLOCK]))
    result = mount.run("scrub", "--json", status=1)
    assert json.loads(result.stdout)["lost_blocks"] == 1 and "1M:4k" in result.stderr
    write_at(mount.image(), MIB, NEW[:BLOCK])
    assert "0 lost" in mount.run("scrub").stdout


@pytest.mark.long
@pytest.mark.parametrize("kind", ["file", "block device"])
def test_a_takeover_needs_only_one_device_and_the_replacement_may_take_the_old_path(scratch, kind):
    scratch.expect_warning("")
    under = files(scratch)
    caches = under if kind == "file" else [scratch.losetup(file) for file in under]
    mount = start_mirror(scratch, caches, *KEEP_DIRTY)
    write_at(mount.image(), 0, NEW, sync=False)
    pull_out(under[0], caches[0])
    mount.kill_server()
    write_at(mount.image(), len(NEW), NEW)
    assert holds(mount.image(), NEW + NEW) and holds(scratch.path / "data.img", NEW + NEW)
    under[0].unlink()
    fusecache("format", under[0], "--size", "32M")
    mount.run("register", "--cache", under[0])
    assert mirror_of(mount) == ("whole", 0)
    mount.umount()
    scratch.skip_check()  # by then the loop devices are gone
    fusecache("check", under[0])


def pull_out(file, device):
    os.truncate(file, 0)
    # A write in between makes the file long again, and the loop device would then recover.
    while device != file and int(run("blockdev", "--getsize64", device).stdout):
        os.truncate(file, 0)
        run("losetup", "--set-capacity", device)


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize("kind", ["file", "block device"])
def test_sqlite_carries_on_while_each_cache_device_fails_and_is_replaced(scratch, kind):
    require_root()
    scratch.expect_warning("")
    under = files(scratch)
    caches = under if kind == "file" else [scratch.losetup(file) for file in under]
    mount = start_mirror(scratch, caches, *KEEP_DIRTY, size=256 * MIB)
    loop = mount.loop()
    run("mkfs.ext4", "-q", "-J", "size=4", "-E", "nodiscard", loop)
    path, committed = scratch.mount_filesystem(loop) / "database", []

    def commit():
        number = len(committed)
        with database:
            database.execute("insert or replace into rows values (?, ?)", (number % 500, noise(number, 3000)))
            database.execute("insert into commits values (?)", (number,))
        committed.append(number)

    def go_on():
        target = len(committed) + 50
        wait_until(lambda: len(committed) >= target, "more commits", seconds=200)

    with closing(sqlite3.connect(path, check_same_thread=False)) as database:
        database.executescript("create table rows (id integer primary key, data); create table commits (id)")
        with repeating(commit):
            for file, device in zip(under, caches, strict=True):
                go_on()
                assert mount.device()["dirty_bytes"] and mount.status()["problems"] == []
                pull_out(file, device)
                wait_until(lambda: mirror_of(mount)[0] == "degraded", "the failure to show")
                mount.run("status", status=1)
                go_on()
                file.unlink()
                new = scratch.cache(file.stem + "-new") if kind != "file" else file
                if kind == "file":
                    fusecache("format", new, "--size", "32M")
                mount.run("register", "--cache", new)
                wait_until(lambda: mirror_of(mount)[0] == "whole", "the mirror")
            go_on()
    assert mount.device()["failed_requests"] == 0 and len(mount.status()["caches"]) == 2
    run("umount", path.parent)
    mount.umount()

    run("e2fsck", "-fn", scratch.path / "data.img")
    bare = scratch.mount_filesystem(scratch.losetup(scratch.path / "data.img"), at="bare")
    with closing(sqlite3.connect(bare / "database")) as database:
        assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
        assert [number for (number,) in database.execute("select id from commits")] == committed
        newest = {number % 500: noise(number, 3000) for number in committed}
        assert dict(database.execute("select * from rows")) == newest
