"""What each earlier release really wrote, on a real mount: its caches and its state directory."""

import fcntl
import os
import sys
from pathlib import Path

import pytest

from tests.mounts import Mount, require, run, wait_until, write_at
from tests.operators.disks import NEW, NEWER, OLD, over
from tests.scenarios.user import KEEP_DIRTY, digests, holds, is_cached, mount_refusal, warm

RELEASES = ["41eb0e9"]
TOP = Path(__file__).parents[2]

pytestmark = [pytest.mark.long, pytest.mark.timeout(1200)]


@pytest.fixture(params=RELEASES)
def release(request):
    """Runs that commit's `fusecache`, which is compiled once."""
    folder = TOP / "build" / "releases" / request.param
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "fusecache_cli").exists():
            archive = run("git", "-C", TOP, "archive", "-o", folder / "tar", request.param, status=None)
            require(archive.returncode == 0, "needs the project's history")
            run("tar", "-xf", "tar", cwd=folder)
            build = ["-c", "import setuptools; setuptools.setup()", "build_ext", "--inplace"]
            run(sys.executable, *build, cwd=folder, timeout=1000)
            (folder / "fusecache_cli").symlink_to("cli")

    def command(*words, **options):
        environment = os.environ | {"PYTHONPATH": str(folder)}
        return run(sys.executable, "-m", "fusecache_cli", *words, cwd=folder, env=environment, **options)

    assert "--roll-back" not in command("mount", "--help").stdout
    return command


@pytest.mark.parametrize("ending", ["stop", "crash"])
@pytest.mark.parametrize("kind", ["file", "block device"])
def test_a_pool_opens_whole_and_can_go_back(scratch, release, ending, kind):
    caches = [scratch.backing(name, 32 << 20) for name in ("one", "two")]
    file, mount = scratch.backing(content=OLD), Mount(scratch, scratch.mountpoint())
    disk = file if kind == "file" else scratch.losetup(file)
    release("format", *caches)
    release("mount", mount.path, "--cache", caches[0], "--backing", f"data={disk}", *KEEP_DIRTY)
    warm(mount, len(OLD))
    write_at(mount.image(), 0, NEW)
    if ending == "crash":
        mount.crash()
    release("umount", mount.path, "--keep-dirty")
    assert "dirty data" in mount_refusal(scratch, "--backing", disk)

    mount = scratch.mount("--cache", caches[0])
    assert is_cached(mount, over(NEW)) and mount.read("data/writeback_running") == "0"
    write_at(mount.image(), 0, NEWER)
    if ending == "crash":
        mount.crash()
        mount.umount("--keep-dirty")
        before = digests(file, *caches)
        assert "newer release" in release("recover", caches[0], status=1).stderr
        assert digests(file, *caches) == before
        mount = scratch.mount("--cache", caches[0])
    mount.umount("--keep-dirty")
    before = digests(file)
    assert "dirty data" in release("mount", mount.path, "--backing", disk, status=1).stderr
    assert digests(file) == before
    release("recover", caches[0])
    assert holds(file, over(NEWER))
    assert is_cached(scratch.mount("--cache", caches[0]), over(NEWER))


def test_a_pool_gains_a_mirror_and_is_refused_until_that_is_off(scratch, release):
    scratch.expect_warning("lie on one disk", "newer release")
    caches = [scratch.backing(name, 32 << 20) for name in ("one", "two")]
    file, mount = scratch.backing(content=OLD), Mount(scratch, scratch.mountpoint())
    release("format", *caches)
    release("mount", mount.path, "--cache", caches[0], "--backing", f"data={file}", *KEEP_DIRTY)
    write_at(mount.image(), 0, NEW)
    release("umount", mount.path, "--keep-dirty")

    mount = scratch.mount("--cache", caches[0], "--set", "dirty_copies=2")
    wait_until(lambda: mount.read("pool/unmirrored_bytes") == "0", "the second copy")
    assert mount.device()["dirty_bytes"] == len(NEW)
    mount.umount("--keep-dirty")
    before = digests(file, *caches)
    for cache, other in zip(caches, ("cache1", "cache0"), strict=True):
        for command in (
            ("mount", mount.path, "--cache", cache),
            ("recover", cache, "--without", other, "--discard-dirty-data"),
            ("format", cache, "--force"),
        ):
            assert "newer release" in release(*command, status=1).stderr
    assert digests(file, *caches) == before

    mount = scratch.mount("--cache", caches[0], "--set", "dirty_copies=1")
    wait_until(lambda: mount.status()["pool"]["mirror"] == "off", "the end of the mirror")
    mount.umount("--keep-dirty")
    release("recover", caches[0])
    assert holds(file, over(NEW))
