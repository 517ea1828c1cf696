"""`make test-ceph`: an RBD image behind the cache."""

import filecmp
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.load import VerifyingLoad
from tests.mounts import MIB, read_at, require_root, run, write_at
from tests.remote.ceph import Ceph

pytestmark = [pytest.mark.long, pytest.mark.timeout(600)]

# librbd answers for a range that was never written without asking the OSD.
FAR_OFFSET, FAR_DATA = 200 * MIB, b"far!" * 1024


@pytest.fixture(scope="module")
def ceph():
    require_root()
    with tempfile.TemporaryDirectory(prefix="ceph-") as folder, Ceph(Path(folder)) as cluster:
        cluster.start()
        yield cluster


def mount_new_image(scratch, ceph, name):
    original = scratch.backing("original", 256 * MIB)
    write_at(original, FAR_OFFSET, FAR_DATA)
    ceph.run("rbd", "import", "--no-progress", original, name)
    uri = ceph.export(name, ceph.folder / f"{name}.socket")
    cache = scratch.cache(size=32 * MIB)
    return scratch.mount("--cache", cache, "--backing", f"data={uri}", "--mode", "writeback")


def exported(scratch, ceph, name):
    ceph.run("rbd", "export", "--no-progress", name, scratch.path / "exported")
    return scratch.path / "exported"


def test_ext4_and_fio_through_the_cache_reach_ceph_whole(scratch, ceph):
    mount = mount_new_image(scratch, ceph, "files")
    loop = mount.loop()
    run("mkfs.ext4", "-q", loop)
    folder = scratch.mount_filesystem(loop)
    job = ["fio", "--name=job", "--size=96M", "--rw=randwrite", "--bsrange=4k-128k", "--direct=1"]
    job += ["--ioengine=libaio", "--iodepth=16", "--verify=crc32c", "--verify_state_save=0"]
    run(*job, f"--directory={folder}", timeout=400)
    run("fstrim", folder)
    run("umount", folder)
    mount.run("drain")
    copy = exported(scratch, ceph, "files")
    assert filecmp.cmp(copy, mount.image(), shallow=False)
    mount.umount()
    run("e2fsck", "-fn", copy)
    run(*job, "--verify_only", f"--directory={scratch.mount_filesystem(scratch.losetup(copy))}")


def test_hits_and_cached_writes_go_on_while_the_osd_is_paused(scratch, ceph):
    mount = mount_new_image(scratch, ceph, "paused")
    mount.write("data/io_timeout", 300)
    mount.run("warm", "data", "--range", "0:2M")
    with ThreadPoolExecutor() as pool, VerifyingLoad(mount.image(), 2 * MIB, pause_seconds=0.005) as load:
        load.wait_for_progress()
        with ceph.osd_paused():
            hit_bytes = mount.device()["hit_bytes"]
            miss = pool.submit(read_at, mount.image(), FAR_OFFSET, len(FAR_DATA))
            load.wait_for_progress(100)
            assert mount.device()["hit_bytes"] > hit_bytes
            assert not miss.done()
        assert miss.result() == FAR_DATA
        load.wait_for_progress()
    mount.umount()
    load.verify(exported(scratch, ceph, "paused"))
