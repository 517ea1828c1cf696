"""The whole job, done by a fusecache that pip installed into a new environment outside the checkout."""

import json
import os
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

from fusecache.units import parse_size
from tests.mounts import MIB, require_root, run, wait_until

ROOT = Path(__file__).parents[2]
BUILD_SECONDS = 1500
pytestmark = [pytest.mark.long, pytest.mark.timeout(1800)]


def copy_of_the_checkout(folder):
    built = shutil.ignore_patterns(".*", "*.so", "*.egg-info", "__pycache__", "build", "dist")
    return shutil.copytree(ROOT, folder / "source", ignore=built)


def install(requirement, folder):
    run(sys.executable, "-m", "venv", folder / "venv")
    run(folder / "venv/bin/pip", "install", "--no-compile", requirement, timeout=BUILD_SECONDS)
    return folder / "venv/bin/fusecache"


def from_a_wheel(folder):
    """With neither --sdist nor --wheel, `build` makes the wheel from the sdist."""
    source = copy_of_the_checkout(folder)
    run(sys.executable, "-m", "build", "--outdir", folder, source, cwd=folder, timeout=BUILD_SECONDS)
    shutil.rmtree(source)
    (wheel,) = folder.glob("*.whl")
    return install(wheel, folder)


def from_git(folder):
    return install(f"git+file://{ROOT}", folder)


def by_make_install(folder):
    places = [f"PREFIX={folder}/venv", f"BINDIR={folder}", f"SBINDIR={folder}"]
    run("make", "-C", ROOT, "install", *places, timeout=BUILD_SECONDS)
    run(folder / "mount.fusecache", "--help")
    return folder / "fusecache"


@pytest.fixture(params=[from_a_wheel, from_git, by_make_install])
def installed(request, scratch, tmp_path_factory, monkeypatch):
    """Runs the installed command, and returns its output."""
    require_root()
    monkeypatch.delenv("PYTHONPATH", raising=False)
    if request.param is from_a_wheel:  # optimising is most of the time; the other ways do it
        monkeypatch.setenv("CFLAGS", "-O0 -g0")
    folder = tmp_path_factory.mktemp("installed")
    program = request.param(folder)
    yield lambda *arguments: run(program, *arguments, cwd=folder).stdout
    shutil.rmtree(folder)


def files_in(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def rate_debug(control):
    """The file's sizes, in bytes."""
    rows = (line.split(":") for line in (control / "writeback_rate_debug").read_text().splitlines())
    values = {name: text.strip().removesuffix("/sec") for name, text in rows if not name.startswith("next")}
    return {name: parse_size(text.lstrip("-")) * (-1 if "-" in text else 1) for name, text in values.items()}


def tune_and_see_the_controller_follow(control, capacity_bytes):
    def follows(percent, inverse):
        shown = rate_debug(control)
        target = capacity_bytes * percent / 100
        proportional = (shown["dirty"] - target) / inverse
        near = pytest.approx((target, proportional), rel=0.1)  # the file shows one decimal
        return proportional > 0 and (shown["target"], shown["proportional"]) == near

    for percent, inverse in ((1, 4000), (3, 1000)):
        run("sh", "-c", f"echo {percent} > writeback_percent; echo {inverse} > p_term_inverse", cwd=control)
        wait_until(lambda: follows(percent, inverse), "writeback_rate_debug to follow")  # noqa: B023


def test_a_source_tree_goes_through_the_cache_and_ends_on_the_bare_disk(installed, scratch):
    cache, backing, mnt = scratch.path / "cache.bin", scratch.backing(size=512 * MIB), scratch.mountpoint()
    settings = [
        "--set=sequential_cutoff=0",
        "--set=writeback_rate_update_seconds=1",
        "--set=writeback_delay=9999",
    ]
    installed("format", cache, "--size", "256M")
    installed(
        "mount", mnt, "--cache", cache, "--backing", f"data={backing}", "--mode", "writeback", *settings
    )
    status = json.loads(installed("status", mnt, "--json"))
    compiled = {line.split()[-1] for line in Path(f"/proc/{status['pid']}/maps").read_text().splitlines()}
    assert any("/venv/" in path and "site-packages/fusecache/fs/" in path for path in compiled)
    assert not any(path.startswith(f"{ROOT}/") for path in compiled)

    loop = installed("loop", mnt, "data").strip()
    run("mkfs.ext4", "-q", "-b", "4096", loop)
    srv = scratch.mount_filesystem(loop)
    extras = shutil.ignore_patterns("site-packages", "test", "config-*", "__pycache__")
    shutil.copytree(sysconfig.get_path("stdlib"), srv / "lib", ignore=extras, ignore_dangling_symlinks=True)
    files = files_in(srv)
    assert files[Path("lib/os.py")] == Path(os.__file__).read_bytes() and len(files) > 500
    run("sync", "--file-system", srv)
    run("fstrim", srv)  # only the fast path can discard
    tune_and_see_the_controller_follow(mnt / "control/data", status["pool"]["capacity_bytes"])
    run("umount", srv)
    installed("umount", mnt, "--keep-dirty")

    installed("mount", mnt, "--cache", cache)
    srv = scratch.mount_filesystem(installed("loop", mnt, "data").strip())
    assert files_in(srv) == files
    (device,) = json.loads(installed("status", mnt, "--json"))["devices"]
    assert device["dirty_bytes"] > 0
    assert device["hit_bytes"] >= sum(map(len, files.values())) > 10 * device["miss_bytes"]
    run("umount", srv)
    installed("umount", mnt)
    installed("check", cache)

    run("e2fsck", "-fn", backing)
    assert files_in(scratch.mount_filesystem(backing, "-o", "loop,ro")) == files
