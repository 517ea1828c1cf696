"""The pool changes while a loop device over it is busy, by commands and by echo alike."""

import json
import os

import pytest

from fusecache.tunables import MODES
from tests.load import VerifyingLoad
from tests.mounts import MIB, run, wait_until, write_at
from tests.scenarios.user import (
    KEEP_DIRTY,
    echo_refusal,
    holds,
    is_cached,
    noise,
    read,
    refusal,
    wait_for_state,
)

DATA = noise(1, 2 * MIB)


class Commands:
    def __init__(self, mount):
        self.mount = mount

    def add_cache(self, path):
        self.mount.run("register", "--cache", path)

    def add_backing(self, name, path):
        self.mount.run("register", "--backing", f"{name}={path}")

    def unregister(self, name):
        self.mount.run("unregister", name)

    def detach(self):
        self.mount.run("detach", "data")

    def attach(self):
        self.mount.run("attach", "data")

    def grow(self):
        self.mount.run("grow", "data")


class Echo:
    def __init__(self, mount):
        self.mount = mount

    def add_cache(self, path):
        self.mount.write("register_cache", path)

    def add_backing(self, name, path):
        self.mount.write("register_dev", f"{name} {path}")

    def unregister(self, name):
        self.mount.write(f"{name}/unregister", 1)
        wait_until(lambda: name not in os.listdir(self.mount.control), f"{name} to go")

    def detach(self):
        self.mount.write("data/detach", 1)
        wait_for_state(self.mount, "no cache")

    def attach(self):
        self.mount.write("data/attach", (self.mount.control / "pool").resolve().name)

    def grow(self):
        self.mount.write("data/grow", 1)


def cache_names(mount):
    return [cache["name"] for cache in mount.status()["caches"]]


def replace_the_cache(scratch, mount, user, load):
    before = mount.status()["pool"]["capacity_bytes"]
    user.add_cache(scratch.cache("second", 48 * MIB))
    assert (
        cache_names(mount) == ["cache0", "cache1"] and mount.status()["pool"]["capacity_bytes"] > 2 * before
    )
    load.wait_for_progress()
    user.unregister("cache0")
    assert cache_names(mount) == ["cache1"]
    (scratch.path / "second.bin").replace(scratch.path / "cache.bin")


def add_and_remove_a_backing_device(scratch, mount, user, load):
    user.add_backing("logs", file := scratch.backing("logs"))
    mount.write("logs/cache_mode", "writeback")
    write_at(mount.image("logs"), 0, DATA)
    load.wait_for_progress()
    user.unregister("logs")
    assert holds(file, DATA) and not mount.image("logs").exists()


def detach_and_attach(scratch, mount, user, load):
    user.detach()
    load.wait_for_progress()
    assert (mount.read("data/state"), mount.device()["dirty_bytes"]) == ("no cache", 0)
    hits = mount.device()["hit_bytes"]
    user.attach()
    wait_until(lambda: mount.device()["hit_bytes"] > hits, "hits")


def change_the_mode(scratch, mount, user, load):
    for mode in MODES:
        for each in "writeback", mode:
            mount.write("data/cache_mode", each)
            load.wait_for_progress()
            assert mount.device()["mode"] == each
    mount.write("data/cache_mode", "writeback")


def grow(scratch, mount, user, load):
    os.truncate(scratch.path / "data.img", 80 * MIB)
    user.grow()
    run("losetup", "--set-capacity", load.path)
    write_at(load.path, 78 * MIB, DATA)
    assert read(mount.image(), 78 * MIB, len(DATA)) == DATA


CHANGES = [replace_the_cache, add_and_remove_a_backing_device, detach_and_attach, change_the_mode, grow]


@pytest.mark.parametrize("way", [Commands, Echo])
def test_every_change_passes_under_a_verifying_load(scratch, way):
    scratch.skip_check()
    mount = scratch.start("--mode", "writeback", cache_size=16 * MIB)
    with VerifyingLoad(mount.loop(), 24 * MIB) as load:
        for change in CHANGES:
            load.wait_for_progress(100)
            change(scratch, mount, way(mount), load)
        load.wait_for_progress()
    mount.umount("--keep-dirty")
    mount = scratch.mount()
    assert [device["name"] for device in mount.status()["devices"]] == ["data"]
    load.verify(mount.image())
    mount.umount()
    load.verify(scratch.path / "data.img")


@pytest.mark.long
@pytest.mark.parametrize("change", CHANGES[1:])
def test_a_server_that_takes_over_knows_of_each_change(scratch, change):
    mount = scratch.start("--mode", "writeback", cache_size=16 * MIB)
    with VerifyingLoad(mount.loop(), 24 * MIB) as load:
        load.wait_for_progress(100)
        change(scratch, mount, Echo(mount), load)
        mount.kill_server()
        load.wait_for_progress(100)
    mount.umount()
    load.verify(scratch.path / "data.img")


@pytest.mark.parametrize("way", [pytest.param(Commands, marks=pytest.mark.long), Echo])
@pytest.mark.long
def test_a_mount_with_no_cache_can_be_given_one_and_lose_it_again(scratch, way):
    scratch.skip_check()
    mount = scratch.mount("--backing", f"data={scratch.backing()}", "--mode", "writeback")
    assert mount.read("data/state") == "no cache"
    with VerifyingLoad(mount.loop(), 8 * MIB) as load:
        load.wait_for_progress()
        way(mount).add_cache(scratch.cache())
        wait_until(lambda: mount.device()["hit_bytes"] and mount.device()["dirty_bytes"], "the cache to work")
        mount.kill_server()
        load.wait_for_progress()
        way(mount).unregister("cache0")
        load.wait_for_progress()
        assert mount.read("data/state") == "no cache"
    load.verify(scratch.path / "data.img")
    mount.umount()


def test_an_open_image_cannot_be_unregistered_and_its_users_are_named(scratch):
    scratch.expect_warning("refused")
    mount = scratch.start(*KEEP_DIRTY)
    write_at(mount.image(), 0, DATA)
    loop = mount.loop()
    with open(mount.image(), "rb"):
        for message in refusal("unregister", mount.path, "data"), echo_refusal(mount, "data/unregister", 1):
            assert loop in message and str(os.getpid()) in message
    assert is_cached(mount, DATA)
    run("losetup", "--detach", loop)
    mount.run("unregister", "data")
    assert holds(scratch.path / "data.img", DATA)


def flood(mount):
    """Four times the cache's size, twice over, so that every policy finds it worth keeping."""
    for offset in range(8 * MIB, 72 * MIB, MIB):
        for _ in range(2):
            read(mount.image(), offset, MIB)


@pytest.mark.parametrize("ending", ["stop", pytest.param("crash", marks=pytest.mark.long)])
@pytest.mark.long
def test_a_pin_survives_a_restart_and_a_flood_until_it_is_released(scratch, ending):
    mount = scratch.start("--set", "sequential_cutoff=0", cache_size=16 * MIB, size=72 * MIB, content=DATA)
    mount.run("warm", "data", "--range", "0:2M", "--pin")
    write_at(mount.image(), MIB, DATA[:MIB])
    mount.crash() if ending == "crash" else mount.umount()
    mount = scratch.mount()
    assert mount.device()["pinned_bytes"] == 2 * MIB and "pinned" in mount.run("status").stdout.lower()
    wait_until(lambda: mount.status()["pool"]["pinned_bytes"] == 2 * MIB, "the pinned range to be cached")
    flood(mount)
    assert is_cached(mount, DATA[:MIB] * 2)

    scratch.expect_warning("pin")
    assert "too little room" in refusal("warm", mount.path, "data", "--range", "2M:13M", "--pin")
    mount.run("unpin", "data")
    mount.umount()
    mount = scratch.mount()
    assert mount.device()["pinned_bytes"] == 0
    mount.write("pool/cache_replacement_policy", "fifo")
    flood(mount)
    assert not is_cached(mount, DATA[:MIB] * 2)


def test_advise_finds_the_working_set_of_a_mount_with_no_cache(scratch):
    mount = scratch.mount("--backing", f"data={scratch.backing()}")
    for _ in range(5):
        read(mount.image(), 0, 20 * MIB)
    advice = json.loads(mount.run("advise", "--json").stdout)
    assert advice["block_accesses"] == 5 * 20 * 256
    assert advice["advised_bytes"] == pytest.approx(20 * MIB, rel=0.1)
    assert advice["best_hit_ratio"] == pytest.approx(0.8, abs=0.02)


@pytest.mark.long
def test_a_large_cache_full_of_dirty_data_can_give_way_to_a_small_one(scratch):
    data = noise(2, 24 * MIB)
    mount = scratch.start(*KEEP_DIRTY, cache_size=96 * MIB)
    write_at(mount.image(), 0, data)
    mount.run("register", "--cache", small := scratch.cache("small", 16 * MIB))
    mount.run("unregister", "cache0")
    assert holds(mount.image(), data)
    mount.run("register", "--cache", scratch.cache("cache", 32 * MIB, "--force"))
    mount.crash()
    mount = scratch.mount("--cache", small)
    assert len(cache_names(mount)) == 2 and holds(mount.image(), data)
    mount.umount()
    assert holds(scratch.path / "data.img", data)


@pytest.mark.long
def test_control_files_that_come_back_after_a_takeover_can_be_read(scratch):
    scratch.skip_check()
    mount = scratch.mount("--backing", f"data={scratch.backing()}")
    mount.status()
    mount.run("register", "--cache", scratch.cache())
    mount.kill_server()
    mount.run("unregister", "cache0")
    assert mount.status()["caches"] == []
