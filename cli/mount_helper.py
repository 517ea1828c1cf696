"""mount.fusecache, which mount(8) runs for a line of /etc/fstab. It only translates for `fusecache mount`."""

import os
import re
import sys

import click

from fusecache.errors import FusecacheError
from fusecache.text import quoted, redacted, shell_word
from fusecache.values import parse_assignments
from fusecache_cli import main as cli
from fusecache_cli.client import Client

# The exit statuses that mount(8) defines.
BAD_INVOCATION = 1
MOUNT_FAILURE = 32

SWITCHES = {"allow_other", "no_fast_path", "read_only", "degraded"}
WITH_VALUE = {"cache", "backing", "mode"}
# Left in fstab, these would give up data again at every boot, and with nobody watching.
BY_HAND_ONLY = {"discard_dirty_data", "discard_dirty_data_of", "roll_back", "trust_backing", "without"}
UNSUPPORTED = {
    "sync": "an image is flushed by fsync or O_SYNC; mount the filesystem on it with sync instead",
    "remount": "there is nothing to remount; change a running mount through the files in MNT/control",
}
# Meant for mount(8) or systemd, or with no meaning for a directory of images.
IGNORED = re.compile(
    r"defaults|rw|async|dirsync|silent|loud|nofail|_netdev"
    r"|(no)?(auto|owner|group|users?|dev|suid|exec|mand|iversion|symfollow|((dir|rel|strict)?a|lazy)time)"
    r"|([xX]-|comment=|user=|u?helper=).*"
)
# A comma between double quotes belongs to the value, as it does for mount(8).
OPTION = re.compile(r'(?:"[^"]*"|[^,])+')


def mount_arguments(source: str, mountpoint: str, options: str, sloppy: bool = False) -> list[str]:
    """The command line of `fusecache` for one line of fstab."""
    arguments = ["mount"] if source == "none" else ["mount", f"--cache={source}"]
    for option in OPTION.findall(options):
        arguments += _translate(option.replace('"', ""), sloppy)
    return [*arguments, "--", mountpoint]


def _translate(option: str, sloppy: bool) -> list[str]:
    name, equals, value = option.partition("=")
    name = "read_only" if name == "ro" else name.replace("-", "_")
    flag = "--" + name.replace("_", "-")
    if IGNORED.fullmatch(option):
        return []
    if name in UNSUPPORTED:
        raise click.UsageError(f"{name}: {UNSUPPORTED[name]}")
    if name in BY_HAND_ONLY:
        raise click.UsageError(f"{name} can lose data; run `fusecache mount` with {flag} once, by hand")
    if name in SWITCHES and not equals:
        return [flag]
    if name in WITH_VALUE and equals:
        return [f"{flag}={value}"]
    try:
        if not equals:
            raise FusecacheError(f"there is no option {quoted(option)}")
        parse_assignments([option])
    except FusecacheError as error:
        if sloppy:
            return []
        raise click.UsageError(str(error).removeprefix("--set").lstrip(": ")) from None
    return [f"--set={option}"]


def _refuse_namespace(context: click.Context, option: click.Parameter, namespace: str | None) -> None:
    if namespace is not None:
        raise click.UsageError(
            "-N: namespaces are not supported; run mount inside that one, with nsenter --mount"
        )


def _is_serving(mountpoint: str, cache: str) -> bool:
    """`mount -a` cannot tell from the mount table that this line is done, and asks again."""
    try:
        paths = [each["path"] for each in Client(mountpoint).status()["caches"]]
    except FusecacheError:
        return False
    return cache == "none" or os.path.realpath(cache) in map(os.path.realpath, paths)


@click.command("mount.fusecache", context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("source", metavar="CACHE")
@click.argument("mountpoint", metavar="MNT")
@click.option("-o", "options", multiple=True, metavar="OPTIONS", help="The options, between commas.")
@click.option("-s", "sloppy", is_flag=True, help="Ignore options that are not understood.")
@click.option("-f", "fake", is_flag=True, help="Check the options and mount nothing.")
@click.option("-v", "verbose", is_flag=True, help="Print the fusecache command.")
@click.option("-n", is_flag=True, hidden=True, expose_value=False)
@click.option("-N", "namespace", hidden=True, expose_value=False, callback=_refuse_namespace)
@click.option("-t", hidden=True, expose_value=False)
def command(
    source: str, mountpoint: str, options: tuple[str, ...], sloppy: bool, fake: bool, verbose: bool
) -> int:
    """Mount a pool for mount(8) and /etc/fstab.

    The options are cache=PATH and backing=[NAME=]DEVICE, which repeat, mode=MODE,
    ro, degraded, allow_other, no_fast_path, and FILE=VALUE for any tunable.

    \b
    Example, in /etc/fstab:
      /ssd/cache.bin  /mnt/fc  fusecache  mode=writeback,nofail  0 0
    """
    arguments = mount_arguments(source, mountpoint, ",".join(options), sloppy)
    if verbose:
        click.echo(" ".join(["fusecache", *(shell_word(redacted(word)) for word in arguments)]))
    status = 0 if fake or _is_serving(mountpoint, source) else cli.run(arguments)
    return {0: 0, cli.BAD_USAGE: BAD_INVOCATION}.get(status, MOUNT_FAILURE)


def main() -> None:
    cli.prepare_process()
    status = cli.run(sys.argv[1:], command)
    sys.exit(BAD_INVOCATION if status == cli.BAD_USAGE else status)
