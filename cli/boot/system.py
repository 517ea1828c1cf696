"""The machine's configuration, and the programs that read it."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

from fusecache.errors import FusecacheError
from fusecache.text import printable

# This very installation, however it was made. -P keeps the working directory out of the module path.
PYTHON = (sys.executable, "-P", "-m")


def place(path: str) -> Path:
    """A path in /etc or /run. With FUSECACHE_SYSTEM_ROOT, as in tests, it lies below that folder."""
    return Path(os.environ.get("FUSECACHE_SYSTEM_ROOT") or "/", path.lstrip("/"))


def has_systemd() -> bool:
    return place("/run/systemd/system").is_dir()


def require_root(command: str, instead: str) -> None:
    if os.geteuid() != 0:
        raise FusecacheError(
            f"only root may change what starts at boot: run `sudo fusecache {command}`\n{instead}"
        )


def require_systemd(instead: str) -> None:
    if not has_systemd():
        raise FusecacheError(
            f"systemd is not running here, so nothing would start the pool at boot\n{instead}"
        )


def run(*command: str) -> str:
    """Returns its output. A failure is raised with the program's own words."""
    path = f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"
    try:
        result = subprocess.run(command, capture_output=True, env=os.environ | {"PATH": path}, cwd="/")
    except FileNotFoundError:
        raise FusecacheError(f"{command[0]} is missing; install the package that has it") from None
    if result.returncode:
        said = printable(" ".join(os.fsdecode(result.stderr).split())) or f"exit status {result.returncode}"
        raise FusecacheError(f"{command[0]} failed: {said}")
    return os.fsdecode(result.stdout)


def unit_property(unit: str, name: str) -> str:
    return run("systemctl", "show", "--value", f"--property={name}", "--", unit).strip()


def settle() -> None:
    """Waits for udev to work off its events, if it runs."""
    with contextlib.suppress(FusecacheError):
        run("udevadm", "settle", "--timeout=60")


def reload(devices: list[str]) -> None:
    """Has udev and systemd read their files again, and udev look at these block devices anew."""
    if devices:
        run("udevadm", "control", "--reload")
        run("udevadm", "trigger", "--action=change", "--settle", *devices)
    run("systemctl", "daemon-reload")
