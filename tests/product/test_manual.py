"""The manual's commands work as printed. Blocks marked `sh` are run; only their paths and sizes change."""

import os
import re
import sys
from pathlib import Path

import pytest

from tests.mounts import Mount, fusecache, require_root, run

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def script_of(page, scratch):
    script = "".join(re.findall(r"^```sh\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S))
    script = re.sub(r"(?<![\w/.-])/(ssd2?|hdd|mnt|srv)\b", rf"{scratch.path}/\1", script)
    return re.sub(r"(?<=\d)G\b", "M", script)


def follow(scratch, *pages):
    """Runs the pages one after the other, as a reader would, and returns what they printed."""
    require_root()
    for folder in ("ssd", "ssd2", "hdd"):
        (scratch.path / folder).mkdir()
    script = "".join(script_of(page, scratch) for page in pages)
    # `set -e` would overlook a failure on the left of &&.
    strict = "set -euo pipefail\n" + script.replace(" && ", "; ")
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin:/sbin"
    return run("bash", "-c", strict, env=os.environ | {"PATH": path}, cwd=scratch.path).stdout


def test_the_readme_gives_a_cached_filesystem_that_is_wanted_at_boot(scratch, machine):
    follow(scratch, "README.md")
    assert len(list(machine.glob("etc/systemd/system/local-fs.target.wants/*"))) == 3
    mount, srv = Mount(scratch, scratch.path / "mnt/fc"), scratch.path / "srv"
    loop, kind = run(
        "findmnt", "--noheadings", "--output", "SOURCE,FSTYPE", "--mountpoint", srv
    ).stdout.split()
    assert kind == "ext4" and loop == mount.loop()
    assert mount.read("data/writeback_percent") == "20"
    assert "[writeback]" in mount.read("data/cache_mode")
    run("umount", srv)
    mount.umount()
    run("e2fsck", "-fn", scratch.path / "hdd/disk.img")
    assert run("debugfs", "-R", "cat hello.txt", scratch.path / "hdd/disk.img").stdout == "hello\n"


def test_getting_started_leaves_the_file_on_the_bare_disk(scratch):
    follow(scratch, "docs/getting-started.md")
    assert run("debugfs", "-R", "cat hello.txt", scratch.path / "hdd/disk.img").stdout == "hello\n"
    fusecache("check", scratch.path / "ssd/cache.bin")


def test_the_pages_on_modes_and_pools_go_on_from_the_readme(scratch, machine):
    follow(scratch, "README.md", "docs/modes.md", "docs/pools.md")
    mount = scratch.path / "mnt/fc"
    assert sorted(os.listdir(mount)) == ["control", "data"]
    assert (mount / "data").stat().st_size == 110 << 20
    assert [path.name for path in mount.glob("control/cache?")] == ["cache1"]


@pytest.mark.long
def test_the_page_on_mirrors_gives_one(scratch):
    scratch.expect_warning("lie on one disk")
    (scratch.path / "mnt/fc").mkdir(parents=True)
    assert "0 lost" in follow(scratch, "docs/mirror.md")
    assert Mount(scratch, scratch.path / "mnt/fc").status()["pool"]["mirror"] == "whole"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_make_targets_exist(page):
    text = page.read_text()
    for link in re.findall(r"\]\((?!\w+:)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for target, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#([^)]+)", text):
        headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-").lower() for each in headings], anchor
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.M)
    assert set(re.findall(r"(?:`|^\$ |^)(?:sudo )?make ([a-z-]+)(?=`|$|  | [A-Z]+=)", text, re.M)) <= set(
        targets
    )


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
