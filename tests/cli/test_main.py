import errno
import os
import subprocess
import sys

import click
import pytest

from fusecache.errors import FusecacheError
from fusecache_cli import main

COMMANDS = [name for names in main.SECTIONS.values() for name in names]
PROGRAM = [sys.executable, "-m", "fusecache_cli"]


def failing_with(error):
    @click.command("failing")
    def command():
        raise error

    return command


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (FusecacheError("the cause; the way out"), "the cause; the way out"),
        (OSError(errno.ENOENT, "No such file", "/a\nb"), "/a\\nb: No such file"),
        (OSError(errno.ENOSPC, "No space left"), "No space left"),
        (ExceptionGroup("", [ExceptionGroup("", [FusecacheError("deep down")])]), "deep down"),
        (BaseExceptionGroup("", [KeyboardInterrupt()]), "interrupted"),
        (KeyboardInterrupt(), "interrupted"),
        (FusecacheError("label \x1b[2J"), "label \\x1b[2J"),
        (FusecacheError("cannot open nbd://me:secret@localhost/a"), "cannot open nbd://localhost/a"),
    ],
)
def test_a_failure_is_one_line_and_exit_status_1(error, message, capsys):
    assert main.run([], failing_with(error)) == 1
    assert capsys.readouterr().err.strip() == f"fusecache: {message}"


def test_a_bug_shows_its_traceback_only_on_request(capsys, monkeypatch):
    monkeypatch.delenv("FUSECACHE_TRACEBACK", raising=False)
    assert main.run([], failing_with(KeyError("oops"))) == 1
    assert "internal error: KeyError('oops')" in capsys.readouterr().err
    monkeypatch.setenv("FUSECACHE_TRACEBACK", "1")
    with pytest.raises(KeyError):
        main.run([], failing_with(KeyError("oops")))


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["stauts"], "Did you mean 'status'?"),
        (["main"], "No such command 'main'"),
        (["--frobnicate"], "--frobnicate"),
        (["verify"], "Missing argument 'IMAGE'"),
        (["verify", "x", "--block-size", "big"], "'big' is not a size"),
    ],
)
def test_bad_usage_is_two_lines_and_exit_status_2(args, message, capsys):
    assert main.run(args) == 2
    first, second = capsys.readouterr().err.splitlines()
    assert message in first
    assert "--help" in second


@pytest.mark.parametrize("name", COMMANDS)
def test_every_help_has_an_example_and_fits_80_columns(name, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert main.run([name, "--help"]) == 0
    text = capsys.readouterr().out
    assert f"fusecache {name} " in text.partition("Example")[2]
    assert max(map(len, text.splitlines())) <= 80


def test_the_overview_shows_every_summary_whole(capsys):
    assert main.run(["--help"]) == 0
    lines = capsys.readouterr().out.splitlines()
    for name in COMMANDS:
        (line,) = (each for each in lines if each.startswith(f"  {name} ") and each[:4] != "    ")
        assert line.endswith(".") and not line.endswith("...")


@pytest.mark.parametrize("args", [["--help"], ["status", "/"]])
def test_help_and_status_load_nothing_heavy(args):
    script = f"import sys; from fusecache_cli.main import run; run({args}); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split()
    assert "fusecache_cli.status" in loaded
    assert not {"numpy", "trio", "pyfuse3", "fusecache.engine"} & set(loaded)


def test_help_is_also_a_command():
    assert subprocess.check_output([*PROGRAM, "help", "check"]).startswith(b"Usage: fusecache check")


def test_a_reader_that_has_gone_causes_no_noise():
    reading, writing = os.pipe()
    os.close(reading)
    result = subprocess.run([*PROGRAM, "completion", "bash"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (result.returncode, result.stderr) == (1, b"")


@pytest.mark.parametrize(
    ("words", "offers"),
    [
        ("ver", ["verify"]),
        ("verify x --ag", ["--against"]),
        ("register x --mode writea", ["writearound"]),
    ],
)
def test_bash_completes_commands_options_and_values(words, offers):
    script = f"""
        eval "$(fusecache completion bash)"
        COMP_WORDS=(fusecache {words}) COMP_CWORD={len(words.split())}
        _fusecache_completion fusecache
        echo "${{COMPREPLY[@]}}"
    """
    path = f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"
    output = subprocess.check_output(["bash", "-c", script], env=os.environ | {"PATH": path}, text=True)
    assert output.split() == offers
