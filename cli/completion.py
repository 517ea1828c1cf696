"""fusecache completion"""

import os

import click
from click.shell_completion import BashComplete, FishComplete, ZshComplete

SHELLS = {"bash": BashComplete, "zsh": ZshComplete, "fish": FishComplete}


@click.command("completion")
@click.argument("shell", type=click.Choice(list(SHELLS), case_sensitive=False), required=False)
@click.pass_context
def command(context: click.Context, shell: str | None) -> None:
    """Print the script that makes Tab complete commands and options.

    Without an argument, the script is for the shell that $SHELL names.

    \b
    Examples:
      eval "$(fusecache completion bash)"      # in ~/.bashrc
      eval "$(fusecache completion zsh)"       # in ~/.zshrc, after compinit
      fusecache completion fish > ~/.config/fish/completions/fusecache.fish
    """
    shell = shell or os.path.basename(os.environ.get("SHELL", ""))
    if shell not in SHELLS:
        raise click.UsageError(f"Name the shell: {', '.join(SHELLS)}.")
    click.echo(SHELLS[shell](context.find_root().command, {}, "fusecache", "_FUSECACHE_COMPLETE").source())
