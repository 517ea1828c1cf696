"""Exit status 0 is a promise, consent covers what it names, and no image waits for another."""

import os

import pytest

from tests.mounts import MIB, fusecache, run, wait_until, write_at
from tests.nbdkit import Nbdkit
from tests.operators.disks import (
    NEW,
    OLD,
    OTHER,
    over,
    two_images,
)
from tests.scenarios.user import (
    BLOCK,
    holds,
    mount_refusal,
    refusal,
)

long = pytest.mark.long


def lose_a_write(scratch, server, **options):
    scratch.expect_warning("")
    mount = scratch.mount("--cache", scratch.cache(), "--backing", f"data={server.uri}", **options)
    # A chore may flush it first, and then it takes another try.
    while True:
        write_at(mount.image(), MIB, NEW, sync=False)
        server.kill()
        server.start()
        try:
            write_at(mount.image(), 0, b"")
        except OSError:
            return mount


@pytest.mark.parametrize("way_out", ["--discard-dirty-data", pytest.param("--keep-dirty", marks=long)])
def test_umount_fails_over_a_write_that_the_device_has_lost(scratch, way_out):
    with Nbdkit("file", scratch.backing()) as server:
        mount = lose_a_write(scratch, server)
        message = mount.umount(status=1).stderr
        assert "1M:1M" in message and way_out in message and os.path.ismount(mount.path)
        assert "1M:1M" in mount.umount(way_out, status=int(way_out == "--keep-dirty")).stderr
        assert not os.path.ismount(mount.path)


@long
def test_a_mount_in_the_foreground_exits_with_its_verdict(scratch):
    with Nbdkit("file", scratch.backing()) as server:
        mount = lose_a_write(scratch, server, foreground=True)
        mount.process.terminate()
        assert mount.process.wait() == 1 and "data at 1M:1M" in mount.log()


@long
@pytest.mark.parametrize("command", [["fusecache", "umount"], ["umount"]], ids=["ours", "the system's"])
def test_a_stop_waits_for_a_slow_flush(scratch, command):
    flushed, slow = scratch.path / "flushed", scratch.path / "slow"
    file = scratch.backing()
    methods = {
        "get_size": f"stat -c %s {file}",
        "pread": f"dd if={file} skip=$4 count=$3 iflag=count_bytes,skip_bytes status=none",
        "pwrite": f"dd of={file} seek=$4 conv=notrunc oflag=seek_bytes status=none; rm -f {flushed}",
        "flush": f"if [ -e {slow} ]; then sleep 8; fi; touch {flushed}",
    }
    with Nbdkit("eval", *(f"{name}={script}" for name, script in methods.items())) as server:
        mount = scratch.mount("--backing", f"data={server.uri}", foreground=True)
        slow.touch()
        write_at(mount.image(), 0, NEW[:BLOCK], sync=False)
        run(*command, mount.path)
        assert mount.process.wait() == 0 and flushed.exists()


def two_in_trouble(scratch):
    scratch.expect_warning("")
    one, two = scratch.backing("one", content=OLD), scratch.backing("two", content=OLD)
    mount = two_images(scratch, one, two)
    for name in "ab":
        write_at(mount.image(name), 0, NEW)
    mount.umount("--keep-dirty")
    write_at(one, 0, OTHER)
    return scratch.path / "cache.bin", one, two


def test_recover_gives_up_only_the_data_that_is_named(scratch):
    cache, one, two = two_in_trouble(scratch)
    away = two.rename(scratch.path / "away")
    message = refusal("recover", cache, "--discard-dirty-data")
    assert "--discard-dirty-data-of a" in message and "--discard-dirty-data-of b" in message
    assert "a: gave up" in fusecache("recover", cache, "--discard-dirty-data-of", "a", status=1).stdout
    away.rename(two)
    fusecache("recover", cache)
    assert holds(one, OTHER) and holds(two, over(NEW))


@long
def test_mount_gives_up_only_the_data_that_is_named(scratch):
    cache, one, two = two_in_trouble(scratch)
    two.touch()
    assert "--discard-dirty-data-of b" in mount_refusal(scratch, "--cache", cache, "--discard-dirty-data")
    assert "--trust-backing b" in mount_refusal(scratch, "--cache", cache, "--discard-dirty-data-of", "a")
    scratch.mount("--cache", cache, "--discard-dirty-data", "--trust-backing", "b").umount()
    assert holds(one, OTHER) and holds(two, over(NEW))


@long
def test_umount_gives_up_only_the_data_that_is_named(scratch):
    _, one, two = two_in_trouble(scratch)
    one.unlink()
    away = two.rename(scratch.path / "away")
    mount = scratch.mount()
    assert "--discard-dirty-data-of b" in mount.umount("--discard-dirty-data", status=1).stderr
    mount.umount("--discard-dirty-data-of", "a", status=1)
    assert [each["dirty_bytes"] for each in mount.status()["devices"]] == [0, MIB]
    mount.run("register", "--backing", f"b={away}")
    mount.umount()
    assert holds(away, over(NEW))


@long
@pytest.mark.parametrize("trouble", ["dead", "hung"])
def test_an_export_that_is_named_again_holds_up_no_local_image(scratch, trouble):
    scratch.expect_warning("b: |nbd")
    with Nbdkit("file", scratch.backing("far", content=OTHER)) as server:
        near = scratch.backing("near", content=OLD)
        two_images(scratch, near, server.uri).umount()
        with server.paused():
            if trouble == "dead":
                server.kill()
            named = ["--backing", f"a={near}", "--backing", f"b={server.uri}"]
            mount = scratch.mount("--cache", scratch.path / "cache.bin", *named)
            assert holds(mount.image("a"), OLD) and not mount.device("b")["available"]
        if trouble == "dead":
            server.start()
        wait_until(lambda: mount.device("b")["available"], "the export")
        assert holds(mount.image("b"), OTHER)
        mount.umount()
