"""The files of examples/boot, judged by systemd's and udev's own tools. Nothing is installed."""

import os
import re
import subprocess
import sys
from pathlib import Path

BOOT = Path(__file__).parents[2] / "examples/boot"
PROGRAM = Path(sys.executable).with_name("fusecache")


def analyze(directory, *units):
    """What `systemd-analyze verify` finds wrong, and the dependencies that systemd derived for each unit."""
    command = ["systemd-analyze", "verify", "--man=no", *units]
    environment = os.environ | {"SYSTEMD_UNIT_PATH": f"{directory}:"}
    quiet = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (quiet.returncode, quiet.stderr) == (0, "")
    environment["SYSTEMD_LOG_LEVEL"] = "debug"
    dump = subprocess.run(command, env=environment, capture_output=True, text=True).stdout
    sections = re.split(r"-> Unit (\S+):", dump)[1:]
    return {
        unit: set(re.findall(r"^\s+(\w+: \S+)", text, re.M))
        for unit, text in zip(sections[::2], sections[1::2], strict=True)
    }


def test_the_units_are_valid_and_stop_from_the_top_layer_down(tmp_path):
    for name in ("fusecache.service", "fusecache-loop@.service", "srv.mount"):
        (tmp_path / name).write_text(
            (BOOT / name).read_text().replace("/usr/local/bin/fusecache", str(PROGRAM))
        )
    # Enabled, so that an ordering cycle with the targets of a boot would show.
    (tmp_path / "multi-user.target.wants").mkdir()
    (tmp_path / "multi-user.target.wants/srv.mount").symlink_to("../srv.mount")
    pool, loop = "fusecache.service", "fusecache-loop@data.service"
    units = analyze(tmp_path, "multi-user.target", "srv.mount", loop, pool)
    assert {f"After: {loop}", f"Requires: {loop}", "Conflicts: umount.target"} <= units["srv.mount"]
    assert {f"After: {pool}", f"BindsTo: {pool}", "Conflicts: umount.target"} <= units[loop]
    assert {"Type: notify", "Conflicts: umount.target", "Before: umount.target"} <= units[pool]


def test_the_fstab_lines_put_the_filesystem_after_the_pool(tmp_path):
    generator = "/lib/systemd/system-generators/systemd-fstab-generator"
    environment = os.environ | {"SYSTEMD_FSTAB": str(BOOT / "fstab"), "SYSTEMD_PROC_CMDLINE": ""}
    subprocess.run([generator, tmp_path, tmp_path, tmp_path], env=environment, check=True)
    units = analyze(tmp_path, "local-fs.target", "srv.mount", "mnt-fc.mount")
    assert {"After: mnt-fc.mount", "Requires: mnt-fc.mount"} <= units["srv.mount"]
