"""`setup`, `enable` and `disable` on real mounts, with a scratch folder for /etc."""

import os
import shlex
import signal

import click
import pytest

from fusecache.errors import FusecacheError
from fusecache.fs.loops import loops_over
from fusecache_cli import main as cli
from fusecache_cli.boot import fstab, quoting, waiting
from fusecache_cli.boot.__main__ import steps
from fusecache_cli.boot.disks import Disk
from fusecache_cli.boot.files import Hidden, Record
from fusecache_cli.boot.needs import service_of
from fusecache_cli.boot.staleness import Judge
from tests.mounts import Mount, fusecache, read_at, run, write_at
from tests.nbdkit import Nbdkit
from tests.product.machine import analyze, as_a_service

ODD = """it's a "100%n" $HOME-\\x"""


def files_in(root):
    paths = (each for top in ("etc", "run") for each in (root / top).rglob("*") if not each.is_dir())
    return {str(each.relative_to(root)): each.lstat().st_mtime_ns for each in paths}


def refusal(capsys, *words):
    assert cli.run([str(word) for word in words]) == 1
    return capsys.readouterr().err


def setup_of(scratch, backing, name="data", at="srv"):
    cache = ("--cache", scratch.path / "new/cache.bin", "--size", "32M")
    return (
        "setup",
        scratch.path / "mnt",
        *cache,
        "--backing",
        f"{name}={backing}",
        "--at",
        scratch.path / at,
    )


def with_ext4(scratch):
    run("mkfs.ext4", "-q", backing := scratch.backing())
    return backing


def test_setup_writes_sound_units_for_odd_names_once_and_disable_takes_them_back(scratch, machine):
    mnt, folder, words = (
        scratch.path / "mnt",
        scratch.path / ODD,
        setup_of(scratch, with_ext4(scratch), ODD, ODD),
    )
    said = fusecache(*words).stdout
    written = files_in(machine)
    assert all(f"wrote /{path}\n" in said for path in written)
    pool, loop = service_of(str(mnt)), service_of(f"{mnt}/{ODD}")
    top = run("systemd-escape", "--path", "--suffix=mount", folder).stdout.strip()
    units = analyze(machine / "etc/systemd/system", "multi-user.target", top, loop, pool)
    assert {f"After: {loop}", f"Requires: {loop}", "Before: local-fs.target"} <= units[top]
    assert {f"After: {pool}", f"BindsTo: {pool}", "Conflicts: umount.target"} <= units[loop]
    assert {"Type: notify", "WantedBy: local-fs.target", "Before: umount.target"} <= units[pool]
    assert "RequiredBy: local-fs.target" not in units[top] | units[loop] | units[pool]

    assert "Nothing has changed" in fusecache(*words).stdout
    assert files_in(machine) == written

    run("umount", folder)
    with pytest.raises(PermissionError):
        (folder / "stray").touch()
    assert cli.run(["disable", str(mnt)]) == 0
    assert files_in(machine) and all(path.startswith("run/") for path in files_in(machine))
    Mount(scratch, mnt).umount()
    assert cli.run(["disable", str(mnt)]) == 0
    assert files_in(machine) == {}
    for each in (mnt, folder):
        (each / "note").touch()


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        pytest.param("no filesystem", "holds no filesystem\nMake one with mkfs", marks=pytest.mark.long),
        ("fail-start", "systemctl failed: as the test wished"),
    ],
)
@pytest.mark.long
def test_a_failed_setup_undoes_its_steps(scratch, machine, trouble, cause):
    backing = scratch.backing() if trouble == "no filesystem" else with_ext4(scratch)
    (machine / trouble).touch()
    assert cause in fusecache(*setup_of(scratch, backing), status=1).stderr
    assert sorted(os.listdir(scratch.path)) == ["data.img", "machine"]
    assert files_in(machine) == {} and not loops_over(str(scratch.path))


def test_setup_refuses_before_it_changes_anything(scratch, machine, capsys, monkeypatch):
    words = setup_of(scratch, backing := with_ext4(scratch))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    (machine / "etc/fstab").write_text(f"# mine\nLABEL=old {scratch.path}/srv ext4 defaults 0 2\n")
    assert "line 2 of /etc/fstab" in refusal(capsys, *words)
    (machine / "etc/fstab").unlink()
    assert "No such file" in refusal(capsys, *setup_of(scratch, scratch.path / "absent"))
    assert "would cover" in refusal(capsys, *setup_of(scratch, backing, at="new"))
    swapped = ("setup", scratch.path / "mnt", "--cache", backing, "--backing", scratch.backing("other"))
    assert "holds a filesystem (ext4); name a blank cache" in refusal(capsys, *swapped)
    (machine / "run/systemd/system").rmdir()
    assert "systemd is not running" in refusal(capsys, *words)
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    assert "sudo fusecache setup" in refusal(capsys, *words)
    assert sorted(os.listdir(scratch.path)) == ["data.img", "machine", "other.img"]


def test_enable_keeps_the_options_and_overwrites_nothing_of_others(scratch, machine, capsys):
    flags = ["--allow-other", "--read-only", "--no-fast-path", f"--log={scratch.path}/my.log"]
    mount = scratch.start(*flags)
    mount.run("loop", "data", "--sector-size=4096")
    theirs = machine / "etc/systemd/system" / service_of(str(mount.path))
    theirs.write_text("[Unit]\n")
    assert "is in the way" in refusal(capsys, "enable", mount.path)
    assert cli.run(["disable", str(mount.path)]) == 0
    assert theirs.read_text() == "[Unit]\n" and len(files_in(machine)) == 1
    theirs.unlink()

    capsys.readouterr()
    assert cli.run(["enable", str(mount.path), "--dry-run"]) == 0
    pool, loop = [
        line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("ExecStart=")
    ]
    assert pool[-4:] == flags and loop[-1] == "4096"
    assert files_in(machine) == {}


@pytest.mark.long
def test_the_units_commands_start_and_stop_every_layer_with_half_a_mirror(scratch, machine):
    halves = [scratch.path / "one.bin", scratch.path / "two.bin"]
    fusecache("format", *halves, "--size", "32M", "--mirror")
    mount = scratch.mount("--cache", halves[0], "--backing", f"data={scratch.backing()}", "--mode=writeback")
    mount.run("loop", "data", "--sector-size=4096")
    mount.run("enable")
    write_at(mount.image(), 0, b"kept")
    mount.umount("--keep-dirty")
    halves[0].unlink()
    scratch.expect_warning("lie on one disk")
    scratch.skip_check()
    texts = [
        (machine / "etc/systemd/system" / service_of(str(each))).read_text()
        for each in (mount.path, mount.image())
    ]
    serve, attach, detach = (
        shlex.split(line.partition("=")[2]) for line in "".join(texts).splitlines() if line.startswith("Exec")
    )
    service = as_a_service(scratch, *serve)
    assert read_at(mount.image(), 0, 4) == b"kept"
    run(*attach)
    assert [each.sector_bytes for each in loops_over(str(mount.path))] == [4096]
    run(*detach)
    assert not loops_over(str(mount.path))
    service.terminate()
    assert service.wait(60) == 0 and os.listdir(mount.path) == []


@pytest.mark.long
def test_a_pool_with_a_remote_disk_comes_after_the_network_with_no_cycle(scratch, machine):
    with Nbdkit("file", with_ext4(scratch), tcp=True) as server:
        fusecache(*setup_of(scratch, server.uri))
        pool = service_of(f"{scratch.path}/mnt")
        units = analyze(machine / "etc/systemd/system", "multi-user.target", "remote-fs.target", pool)
        assert {"After: network-online.target", "Before: remote-fs.target"} <= units[pool]
        run("umount", scratch.path / "srv")
        fusecache("umount", scratch.path / "mnt")


def test_a_disk_is_uncovered_only_on_proof_that_it_is_whole(scratch):
    mount, cache = scratch.start("--mode=writeback", "--set=writeback_running=0"), scratch.path / "cache.bin"

    def why_stale(cache=cache, state=scratch.state):
        judge = Judge(str(mount.path), Record(str(state), [str(cache)]))
        with click.Context(click.Command("disable")):
            return judge.why_stale(Hidden("data", str(scratch.path / "data.img"), ""))

    assert "writeback mode" in why_stale()
    write_at(mount.image(), 0, b"dirty")
    mount.umount("--keep-dirty")
    assert "holds dirty data" in why_stale(state=scratch.path / "absent")
    assert "may hold dirty data" in why_stale(cache=scratch.path / "absent")
    assert cli.run(["recover", str(cache)]) == 0
    assert why_stale() == why_stale(cache=scratch.path / "absent") == ""
    assert "cannot be read" in why_stale(scratch.path / "absent", scratch.path / "absent")


@pytest.mark.long
def test_an_image_whose_device_is_away_gets_no_loop_device(scratch, monkeypatch, capsys):
    scratch.start("--set", "io_timeout=1").umount()
    (scratch.path / "data.img").unlink()
    scratch.expect_warning("serving only what is cached")
    monkeypatch.setattr(waiting, "PATIENCE_SECONDS", 0)
    assert cli.run(["attach", str(scratch.mount().image()), "512"], steps) == 1
    assert "No such file" in capsys.readouterr().err and not loops_over(str(scratch.path))


@pytest.mark.parametrize("path", ["/", "/mnt/fc", "/.hidden/a.b", f"/{ODD}", "/é/a:b_c", "/new\nline"])
def test_unit_names_are_systemds(path):
    assert (
        quoting.unit_of(path, "mount") == run("systemd-escape", "-p", "--suffix=mount", path).stdout.strip()
    )


def test_paths_that_look_alike_get_names_of_their_own():
    paths = ["/a/b", "/a-b", "/a b", "/a_b", "/" + "x" * 300, "/y" + "x" * 300]
    assert len({quoting.slug(path) for path in paths}) == len(paths)


@pytest.mark.parametrize(
    "source",
    ["UUID=AB-12", 'UUID="ab-12"', r"LABEL=my\040disk", "PARTUUID=77-01", "/dev/sdz1", "/dev/../dev/sdz"],
)
def test_a_line_of_fstab_for_the_bare_disk_is_refused(tmp_path, monkeypatch, source):
    monkeypatch.setenv("FUSECACHE_SYSTEM_ROOT", str(tmp_path))
    partition = {
        "DEVNAME": "/dev/sdz1",
        "ID_FS_UUID": "ab-12",
        "ID_FS_LABEL": "my_disk",
        "ID_PART_ENTRY_UUID": "77-01",
    }
    disk, file = Disk("/dev/sdz", {}, (partition,), ""), tmp_path / "etc/fstab"
    file.parent.mkdir()
    file.write_text(f"#{source} /a ext4\n\nUUID=other /b ext4\n{source} /c ext4 noauto\n")
    fstab.refuse_bare_use("/dev/sdz", disk)
    file.write_text(f"\r\n {source}\t/c ext4 defaults 0 2\r\n")
    with pytest.raises(FusecacheError, match=r"line 2 of /etc/fstab names the bare /dev/sdz"):
        fstab.refuse_bare_use("/dev/sdz", disk)
