"""A scratch /etc and /run, with stand-ins for systemctl and udevadm. tests/boot uses the real ones."""

import json
import os
import re
import socket
import subprocess
from contextlib import contextmanager

from fusecache_cli.boot.guard import set_guard

# Every unit exists, and a command fails if a file of its first word's name says so.
STAND_IN = """#!/bin/sh
cd "$FUSECACHE_SYSTEM_ROOT"
echo "${0##*/} $*" >> calls
if [ -e "fail-$1" ]; then echo "as the test wished" >&2; exit 1; fi
if [ "$1" = show ]; then echo something; fi
"""


@contextmanager
def scratch_machine(scratch, monkeypatch):
    root = scratch.path / "machine"
    for folder in ("bin", "etc/systemd/system", "run/systemd/system"):
        (root / folder).mkdir(parents=True)
    for name in ("systemctl", "udevadm"):
        (root / "bin" / name).write_text(STAND_IN)
        (root / "bin" / name).chmod(0o755)
    monkeypatch.setenv("FUSECACHE_SYSTEM_ROOT", str(root))
    monkeypatch.setenv("PATH", f"{root}/bin:{os.environ['PATH']}")
    try:
        yield root
    finally:
        for record in root.glob("etc/fusecache/*.json"):
            for folder in json.loads(record.read_text())["guarded"]:
                set_guard(folder, False)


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


def as_a_service(scratch, *command):
    """Starts it as systemd would. Returns the process, once it is ready."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(scratch.path / "notify"))
        manager.settimeout(60)
        service, said = (
            subprocess.Popen(command, env=os.environ | {"NOTIFY_SOCKET": manager.getsockname()}),
            [],
        )
        while "READY=1" not in said:
            said += manager.recv(4096).decode().splitlines()
    return service
