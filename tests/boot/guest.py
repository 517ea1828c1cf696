"""A Debian guest under QEMU's emulator, with this checkout installed. Commands reach it by a serial port."""

import base64
import shlex
import shutil
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

from tests.mounts import run, wait_until

TOP = Path(__file__).parents[2]
ROOT = TOP / "build/guest/root"
PATIENCE_SECONDS = 1200

# Nehalem is the least that numpy runs on. With norandmaps, the emulator translates a library only once.
QEMU = """qemu-system-x86_64 -accel tcg -cpu Nehalem -m 1G -nodefaults -display none -no-reboot
    -kernel vmlinuz -initrd initrd.img
    -append 'root=/dev/vda rw console=ttyS0 quiet systemd.show_status=1 norandmaps mitigations=off panic=-1'
    -serial file:console -serial unix:agent,server=on -nic user,model=virtio-net-pci -device virtio-rng-pci
"""
AGENT = r"""#!/bin/bash
exec 3<>/dev/ttyS1
stty raw -echo <&3
echo up >&3
while read -r script <&3; do
    bash -euo pipefail -c "$(base64 -d <<<"$script")" >/run/agent.out 2>&1 </dev/null 3<&-
    echo "$? $(base64 -w0 /run/agent.out)" >&3
done
"""
FILES = {
    "usr/local/bin/agent": AGENT,
    # As a login would, it begins after the local filesystems, and takes its processes along when it ends.
    "etc/systemd/system/agent.service": "[Service]\nExecStart=/usr/local/bin/agent\n",
    "etc/systemd/system/multi-user.target.d/agent.conf": "[Unit]\nWants=agent.service\n",
    "etc/systemd/network/wired.network": (
        "[Match]\nName=e*\n[Network]\nAddress=10.0.2.15/24\nLinkLocalAddressing=no\n"
    ),
    "etc/fstab": "/dev/disk/by-id/virtio-root / ext4 defaults 0 0\n",
    "etc/machine-id": "0123456789abcdef0123456789abcdef\n",
    "var/log/journal/.keep": "",
}
NEEDLESS = """getty.target timers.target e2scrub_reap.service systemd-logind.service ldconfig.service
    systemd-journal-catalog-update.service systemd-sysusers.service systemd-binfmt.service
    systemd-pstore.service systemd-random-seed.service systemd-update-utmp.service
    systemd-update-utmp-runlevel.service systemd-network-generator.service dev-hugepages.mount
    sys-kernel-debug.mount sys-kernel-tracing.mount sys-kernel-config.mount modprobe@drm.service
    modprobe@configfs.service modprobe@efi_pstore.service modprobe@dm_mod.service
"""
COMMANDS = {"usr/local/bin/fusecache": "main", "usr/sbin/mount.fusecache": "mount_helper"}


def make_root_disk(path):
    """Debian's files are linked, not copied, so ours replace them and never write into them."""
    tree = Path(tempfile.mkdtemp(dir=ROOT.parent), "tree")
    run("cp", "--archive", "--link", ROOT, tree, timeout=PATIENCE_SECONDS)
    python = f"python3.{sys.version_info.minor}"
    assert (tree / "usr/bin" / python).exists(), "build with Debian's Python: make PYTHON=/usr/bin/python3"
    scripts = {
        name: f"#!/usr/bin/python3\nfrom fusecache_cli.{module} import main\nmain()\n"
        for name, module in COMMANDS.items()
    }
    for name, text in (FILES | scripts).items():
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).unlink(missing_ok=True)
        (tree / name).write_text(text)
        (tree / name).chmod(0o755 if text.startswith("#!") else 0o644)
    _install(tree / "usr/local/lib" / python / "dist-packages")
    run("systemctl", f"--root={tree}", "enable", "systemd-networkd.service")
    run("systemctl", f"--root={tree}", "mask", *NEEDLESS.split())
    run("mke2fs", "-qF", "-t", "ext4", "-d", tree, path, "2G", timeout=PATIENCE_SECONDS)
    shutil.rmtree(tree.parent)
    return path


def _install(packages):
    """What was compiled here, since compiling under the emulator takes hours."""
    unneeded = shutil.ignore_patterns("*.c", "tests")
    shutil.copytree(TOP / "fusecache", packages / "fusecache", ignore=unneeded)
    shutil.copytree(TOP / "cli", packages / "fusecache_cli", ignore=unneeded)
    for name in _needed_by("fusecache"):
        for top in {file.parts[0] for file in metadata.files(name)} - {"..", "__pycache__"}:
            source = Path(sysconfig.get_path("platlib"), top)
            if source.is_dir():
                shutil.copytree(source, packages / top, ignore=unneeded, dirs_exist_ok=True)
            else:
                shutil.copy(source, packages)
    run(sys.executable, "-m", "compileall", "-q", packages, timeout=PATIENCE_SECONDS)


def _needed_by(name):
    needs = map(Requirement, metadata.requires(name) or ())
    direct = {each.name for each in needs if not each.marker or each.marker.evaluate({"extra": ""})}
    return direct.union(*map(_needed_by, direct))


class Guest:
    """Disks are (path, serial number), in the order in which the guest finds them after its root."""

    def __init__(self, root_disk, folder):
        self.root_disk, self.folder, self._process = root_disk, folder, None

    @property
    def is_running(self):
        return self._process is not None and self._process.poll() is None

    def boot(self, *disks, user=None, root_cache="unsafe"):
        """Returns once the boot is over, with systemd's word for the outcome."""
        self.cut_power()
        for name in ("console", "agent"):
            (self.folder / name).unlink(missing_ok=True)
        for name in ("vmlinuz", "initrd.img"):
            shutil.copyfile(next(ROOT.glob(f"boot/{name}-*")), self.folder / name)
        command = shlex.split(QEMU)
        for number, (path, serial) in enumerate([(self.root_disk, "root"), *disks]):
            cache = "unsafe" if number else root_cache
            command += ["-drive", f"file={path},format=raw,if=none,id=d{number},cache={cache},discard=unmap"]
            command += ["-device", f"virtio-blk-pci,drive=d{number},serial={serial}"]
        ids = {"user": user, "group": user, "extra_groups": []} if user else {}
        self._process = subprocess.Popen(command, cwd=self.folder, **ids)
        self._socket = socket.socket(socket.AF_UNIX)
        wait_until(lambda: not self.is_running or self._socket.connect_ex(str(self.folder / "agent")) == 0)
        self._socket.settimeout(PATIENCE_SECONDS)
        self._lines = self._socket.makefile("rb")
        assert self._lines.readline().strip() == b"up", self.console()
        return self.run("systemctl is-system-running --wait", status=None)

    def run(self, script, status=0):
        """Its output and errors together."""
        began = time.monotonic()
        self._send(script)
        code, _, output = self._lines.readline().partition(b" ")
        text = base64.b64decode(output).decode(errors="backslashreplace").strip()
        print(
            f"# {script.strip()}\n{text}\n[{code.decode()} after {time.monotonic() - began:.0f} s]",
            flush=True,
        )
        assert status in (None, int(code)), f"{script}\n{text}"
        return text

    def succeeds(self, script):
        return self.run(f"if {{ {script}; }} >/dev/null 2>&1; then echo yes; fi") == "yes"

    def shut_down(self):
        """Returns the console's text."""
        self._send("systemctl reboot")
        assert self._process.wait(PATIENCE_SECONDS) == 0
        self.cut_power()
        return self.console()

    def cut_power(self):
        if self._process:
            self._process.kill()
            self._process.wait()
            self._lines.close()
            self._socket.close()
            self._process = None

    def console(self):
        return (self.folder / "console").read_text(errors="replace")

    def _send(self, script):
        self._socket.sendall(base64.b64encode(script.encode()) + b"\n")
