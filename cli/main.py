"""The entry point: finds a command, runs it, and turns whatever stops it into a line or two."""

import importlib
import io
import os
import sys
from collections.abc import Sequence

import click

from fusecache.errors import FusecacheError
from fusecache.text import printable
from fusecache_cli.notes import note

# Each command is `command` in the module of its name, which is imported only when it is needed.
SECTIONS = {
    "Set up and take down": ("setup", "format", "mount", "loop", "drain", "umount"),
    "Keep across reboots": ("enable", "disable"),
    "Watch": ("status", "top"),
    "Change a running mount": ("register", "unregister", "detach", "attach", "grow", "warm", "unpin"),
    "Examine and repair": ("scrub", "inspect", "check", "recover", "verify"),
    "Plan": ("simulate", "advise"),
    "Shell": ("completion",),
}
ALIASES = {"unmount": "umount"}
FAILED = 1
BAD_USAGE = 2


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for names in SECTIONS.values() for name in names]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        name = ALIASES.get(cmd_name, cmd_name)
        if name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"fusecache_cli.{name}").command
        command.name = name
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        word = args[0]
        if not (ctx.resilient_parsing or word.startswith("-") or self.get_command(ctx, word)):
            import difflib

            close = difflib.get_close_matches(word, self.list_commands(ctx), n=1)
            ctx.fail(f"No such command {word!r}." + (f" Did you mean {close[0]!r}?" if close else ""))
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, names in SECTIONS.items():
            commands = [(name, self.get_command(ctx, name)) for name in names]
            rows = [(f"{name:10}", each.get_short_help_str(66)) for name, each in commands if each]
            with formatter.section(title):
                formatter.write_dl(rows)


@click.group(cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="fusecache", message="fusecache %(version)s")
def fusecache() -> None:
    """Put a fast disk in front of slow ones. Each cached device is a file in a FUSE mount.

    \b
    Example, for good:
      fusecache setup /mnt/fc --cache /ssd/cache.bin --size 20G \\
          --backing data=/dev/sdb1 --at /srv

    \b
    Example, by hand:
      fusecache format /ssd/cache.bin --size 20G
      fusecache mount /mnt/fc --cache /ssd/cache.bin --backing data=/hdd/disk.img
      mount "$(fusecache loop /mnt/fc data)" /srv
      umount /srv && fusecache umount /mnt/fc

    `fusecache COMMAND --help` explains a command. The exit status is 0 when the
    work is done, 1 when it failed and 2 for bad usage.
    """


def run(args: Sequence[str], command: click.Command = fusecache) -> int:
    """Runs one command line and returns its exit status."""
    try:
        status = command.main(list(args), prog_name=command.name, standalone_mode=False)
        sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return BAD_USAGE
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "fusecache"
        note(f"{' '.join(error.format_message().split())}\nSee `{path} --help`.")
        return BAD_USAGE
    except SystemExit:
        raise
    except BaseException as error:
        if os.environ.get("FUSECACHE_TRACEBACK"):
            raise
        _explain(_first_leaf(error))
        return FAILED
    return status if isinstance(status, int) else 0


def _first_leaf(error: BaseException) -> BaseException:
    """trio wraps whatever leaves a nursery in groups."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error


def _explain(error: BaseException) -> None:
    match error:
        case BrokenPipeError(filename=None):
            # The reader has gone, as with `| head`. Python would complain again when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        case KeyboardInterrupt() | click.Abort():
            note("interrupted")
        case FusecacheError():
            note(str(error))
        case click.ClickException():
            note(error.format_message())
        case OSError(filename=str() | bytes() | os.PathLike() as path):
            note(f"{printable(os.fsdecode(path))}: {error.strerror}")
        case OSError():
            note(error.strerror or str(error))
        case MemoryError():
            note("out of memory. Free some, or raise this process's limit")
        case _:
            note(f"internal error: {error!r}\nPlease report it. FUSECACHE_TRACEBACK=1 shows where.")


def prepare_process() -> None:
    # We do no linear algebra, and numpy's BLAS would reserve a thread and tens of MiB for every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a path need not fit the locale's encoding


def main() -> None:
    prepare_process()
    args = sys.argv[1:]
    sys.exit(run([*args[1:], "--help"] if args[:1] == ["help"] else args))
