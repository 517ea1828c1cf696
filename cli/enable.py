"""`fusecache enable`."""

import os
from pathlib import Path

import click

from fusecache.text import printable, printable_lines, shell_word
from fusecache_cli.live import mnt_argument
from fusecache_cli.notes import note


@click.command("enable")
@mnt_argument
@click.option("--dry-run", is_flag=True, help="Print the files, and change nothing.")
def command(mnt: str, dry_run: bool) -> None:
    """Make what runs now come back at boot.

    Writes systemd units for the pool, its loop devices and the filesystems
    mounted on them, and udev rules that hide the bare backing disks. The bare
    mount points become immutable. Nothing is unmounted, and from now on a
    shutdown stops the layers in order. Run it again after a change to them.

    \b
    Example:
      fusecache enable /mnt/fc
    """
    from fusecache_cli.boot import system

    if dry_run:
        _show(os.path.realpath(mnt))
        return
    system.require_root("enable", "For a mount of your own, --dry-run prints the files without root.")
    system.require_systemd("Use a line such as `CACHE MNT fusecache nofail 0 0` in /etc/fstab instead.")
    if not enable(os.path.realpath(mnt)):
        click.echo("Already enabled; nothing has changed.")


def enable(mountpoint: str) -> bool:
    """Returns whether it has changed anything."""
    from fusecache_cli.boot import install, survey

    changes = install.enable(survey.survey(mountpoint), note)
    for line in changes:
        click.echo(line)
    return bool(changes)


def _show(mountpoint: str) -> None:
    from fusecache_cli.boot import install, survey

    stack = survey.survey(mountpoint)
    for path, content in install.planned(stack).items():
        body = f" -> {content}" if isinstance(content, Path) else f"\n{content}"
        click.echo(printable_lines(f"# {printable(path)}{body}"))
    for text in [*(f"this would be refused: {each}" for each in stack.needs.obstacles), *stack.needs.notes]:
        note(text)


def remind(mnt: str) -> None:
    """After a device has come or gone."""
    from fusecache_cli.boot import files, system

    if system.place(files.record_path(mountpoint := os.path.realpath(mnt))).exists():
        note(f"run `fusecache enable {shell_word(mountpoint)}` again, so that the next boot knows of this")
