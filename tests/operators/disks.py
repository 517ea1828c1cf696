"""Disks, filesystems and mounts for the tests of what operators do."""

import os
import shutil

from tests.mounts import MIB, run, write_at
from tests.scenarios.user import KEEP_DIRTY, noise, warm

OLD, NEW, OTHER, NEWER = noise(1, 4 * MIB), noise(2, MIB), noise(3, 4 * MIB), noise(4, MIB)
UNSAMPLED = 2 * MIB + 5 * 4096


def over(data, content=OLD):
    return data + content[len(data) :]


def swap(one, two):
    aside = one.rename(one.with_name("aside"))
    two.rename(one)
    aside.rename(two)


def copy(source, target):
    """In place, if the target is there."""
    shutil.copyfile(source, target)
    return target


def dirty_pool(scratch, device=None, cache=None):
    """A stopped pool: `data` has OLD in the cache, under a dirty NEW. Returns the cache."""
    cache, device = cache or scratch.cache(), device or scratch.backing(content=OLD)
    mount = scratch.mount("--cache", cache, "--backing", f"data={device}", *KEEP_DIRTY)
    warm(mount, len(OLD))
    write_at(mount.image(), 0, NEW)
    mount.umount("--keep-dirty")
    return cache


def two_images(scratch, first, second):
    cache = ["--cache", scratch.cache()]
    return scratch.mount(*cache, "--backing", f"a={first}", "--backing", f"b={second}", *KEEP_DIRTY)


def filesystem(scratch, name, size=32 * MIB):
    """An ext4 on a loop device. Returns its folder and its file."""
    file = scratch.backing(name, size)
    run("mkfs.ext4", "-q", "-m", 0, file)
    return scratch.mount_filesystem(scratch.losetup(file), at=name), file


def fill(folder):
    for size in MIB, 4096, 1:
        with open(folder / f"filler{size}", "wb", buffering=0) as file:
            try:
                while file.write(bytes(size)):
                    pass
            except OSError:
                os.fsync(file.fileno())
