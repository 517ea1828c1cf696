"""What the stories of a guest have in common."""

import json
import re
from itertools import pairwise
from shlex import quote

from tests.mounts import MIB, run

TROUBLE = re.compile(r"FAILED|DEPEND|TIME |ordering cycle|I/O error|EXT4-fs error|Traceback|Killing process")
# Otherwise an idle pool would drain before the machine goes down.
KEEP_DIRTY = "echo 0 > {}/control/{}/writeback_running"


def blank(guest, name, size=96 * MIB):
    with open(guest.folder / name, "wb") as file:
        file.truncate(size)
    return guest.folder / name


def with_ext4(guest, name, *options):
    run("mkfs.ext4", "-q", *options, blank(guest, name))
    return guest.folder / name


def bare_text(disk, name):
    return run("debugfs", "-R", f"cat {name}", disk).stdout.strip()


def status(guest, mountpoint):
    return json.loads(guest.run(f"cat {quote(mountpoint)}/control/pool/status"))


def shut_down_cleanly(guest):
    guest.run("journalctl --sync")
    console = guest.shut_down()
    assert not TROUBLE.search(console), console


def assert_clean_boot(guest, outcome):
    assert outcome == "running", guest.run("systemctl --failed; journalctl -b -t fusecache")
    assert not TROUBLE.search(guest.console()), guest.console()


def assert_stopped_in_order(guest, *units):
    """In the boot before this one, each had stopped before the next began to."""
    text = guest.run("journalctl -b -1 -o cat _PID=1 JOB_TYPE=stop")
    for upper, lower in pairwise(units):
        ended = re.search(rf"^(Stopped|Unmounted) {re.escape(upper)}", text, re.M)
        began = re.search(rf"^(Stopping|Unmounting) {re.escape(lower)}", text, re.M)
        assert ended and began and ended.start() < began.start(), (upper, lower)
    assert "recovery complete" not in guest.run("journalctl -b -k -o cat | grep EXT4")
