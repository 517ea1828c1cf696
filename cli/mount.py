"""`fusecache mount`."""

import os
from pathlib import Path

import click

from fusecache.errors import FusecacheError
from fusecache.text import printable
from fusecache.values import parse_assignments
from fusecache_cli.live import mnt_argument
from fusecache_cli.notes import note
from fusecache_cli.params import BACKING, LOCATION, MODE, SETTING, NamedDevice, ways_out
from fusecache_cli.progress import late_progress


@click.command("mount")
@mnt_argument
@click.option("--cache", "caches", type=LOCATION, multiple=True, help="A formatted cache device. Repeats.")
@click.option(
    "--backing", "backings", type=BACKING, multiple=True, help="A file, block device or NBD URI. Repeats."
)
@click.option("--mode", type=MODE, help="writethrough (the default), writeback, writearound or none.")
@click.option("--set", "settings", type=SETTING, multiple=True, help="A tunable's value. Repeats.")
@click.option("--foreground", is_flag=True, help="Stay until the unmount, and log to standard error.")
@click.option("--log", "log_path", type=click.Path(dir_okay=False), help="Log to this file instead.")
@click.option("--allow-other", is_flag=True, help="Let others use images by their modes, and read figures.")
@click.option("--read-only", is_flag=True, help="Refuse writes to images, and write to no backing device.")
@click.option("--no-fast-path", is_flag=True, help="Serve images through pyfuse3: slower, and no discard.")
@click.option("--degraded", is_flag=True, help="Go on without a missing cache device if that loses nothing.")
@ways_out
def command(
    mnt: str,
    caches: tuple[str, ...],
    backings: tuple[NamedDevice, ...],
    mode: str | None,
    settings: tuple[tuple[str, str], ...],
    foreground: bool,
    log_path: str | None,
    allow_other: bool,
    read_only: bool,
    no_fast_path: bool,
    degraded: bool,
    without: tuple[str, ...],
    trust: tuple[str, ...],
    roll_back: tuple[str, ...],
    discard_of: tuple[str, ...],
    discard_dirty: bool,
) -> None:
    """Serve a pool: each backing device appears as MNT/NAME.

    Returns once the images are usable. The pool remembers its backing devices
    and settings, so the next time --cache is enough. --mode and --set apply to
    the devices named, or to all if none is. The log of /mnt/fc is
    log/mnt-fc.log in the state directory: /var/lib/fusecache for root, and
    ~/.local/state/fusecache for other users.

    \b
    Example:
      fusecache mount /mnt/fc --cache /ssd/cache.bin \\
          --backing data=/hdd/disk.img --mode writeback
    """
    from fusecache.control.writes import default_name
    from fusecache.engine.plan import Plan
    from fusecache.fs import launch, logs
    from fusecache.fs.session import Options
    from fusecache.statedir import state_directory

    try:
        assignments = parse_assignments(f"{file}={value}" for file, value in settings)
    except FusecacheError as error:
        raise click.UsageError(str(error)) from None
    for text in assignments.notes:
        note(text)
    plan = Plan(
        caches=list(caches),
        backings=[(name or default_name(location), location) for name, location in backings],
        device_settings=assignments.device | ({"cache_mode": mode} if mode else {}),
        pool_settings=assignments.pool,
        without=list(without),
        degraded=degraded,
        trust=list(trust),
        roll_back=list(roll_back),
        discard_of=list(discard_of),
        discard_dirty=discard_dirty,
        read_only=read_only,
    )
    options = Options(os.path.realpath(mnt), plan, allow_other=allow_other, fast_path=not no_fast_path)
    state = state_directory()
    launch.prepare_mountpoint(options, [str(state), *([log_path] if log_path else [])], note)
    if not caches:
        note("no --cache is named, so nothing is cached until `fusecache register MNT --cache CACHE`")
    log_fd = logs.open_log(Path(log_path)) if log_path else None
    if foreground:
        launch.run_in_foreground(options, log_fd)
    else:
        default = logs.default_log_path(state, options.mountpoint)
        log_fd = _open_default_log(default) if log_fd is None else log_fd
        with late_progress("Reading the index") as report:
            launch.run_as_daemon(options, log_fd, note, report)


def _open_default_log(path: Path) -> int:
    from fusecache.fs.logs import open_log

    try:
        return open_log(path)
    except OSError as error:
        note(f"no log is kept, as {printable(str(path))} cannot be written ({error.strerror}); see --log")
        return os.open(os.devnull, os.O_WRONLY)
