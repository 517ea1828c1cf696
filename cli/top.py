"""`fusecache top`."""

import contextlib
import itertools
import os
import select
import sys
import termios
import time
import tty
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import click

from fusecache.units import format_size
from fusecache_cli.client import Client, Json
from fusecache_cli.live import mnt_argument
from fusecache_cli.params import SECONDS
from fusecache_cli.report import summary, table
from fusecache_cli.wording import percent

_BARS = "▁▂▃▄▅▆▇█"
_ASCII_BARS = "_.:-=+*#"
_HISTORY_LENGTH = 200
_PIPE_WIDTH = 80


class Traffic(NamedTuple):
    """Bytes a second, between two looks at the status."""

    read: float = 0
    hit: float = 0
    written: float = 0
    drained: float = 0


def _counters(device: Json) -> tuple[int, int, int, int]:
    read = device["hit_bytes"] + device["miss_bytes"] + device["bypass_bytes"]
    return read, device["hit_bytes"], device["written_bytes"], device["writeback"]["written_bytes"]


class Watch:
    """Turns a series of statuses into rates and their short histories."""

    def __init__(self, status: Json, bars: str = _BARS) -> None:
        self._status = status
        self._bars = bars
        self._traffic: dict[str, Traffic] = {}
        self._history: deque[tuple[Traffic, int]] = deque(maxlen=_HISTORY_LENGTH)

    def update(self, status: Json) -> None:
        before = {device["name"]: _counters(device) for device in self._status["devices"]}
        seconds = status["uptime_seconds"] - self._status["uptime_seconds"]
        same_server = status["pid"] == self._status["pid"]
        self._status = status
        if not same_server or seconds <= 0:  # after a takeover the counters start anew
            return
        self._traffic = {}
        for device in status["devices"]:
            pairs = zip(_counters(device), before.get(device["name"], (0, 0, 0, 0)), strict=True)
            self._traffic[device["name"]] = Traffic(*(max(now - then, 0) / seconds for now, then in pairs))
        total = Traffic(*map(sum, zip(*self._traffic.values(), strict=True)))
        self._history.append((total, status["pool"]["dirty_bytes"]))

    def frame(self, width: int, height: int | None = None) -> list[str]:
        """Where not all images fit the height, the busiest are shown."""
        lines = [*summary(self._status, width), "", *self._graphs(width), ""]
        devices = self._status["devices"]
        room = len(devices) if height is None else max(height - len(lines) - 1, 2)
        shown = (
            devices if len(devices) <= room else sorted(devices, key=self._business, reverse=True)[: room - 1]
        )
        header = ("IMAGE", "READ/s", "HITS", "WRITE/s", "DRAIN/s", "DIRTY", "STATE")
        lines += table(header, [self._row(device) for device in shown], width, right=header[1:-1])
        return lines + [f"and {len(devices) - len(shown)} more"] * (len(shown) < len(devices))

    def _business(self, device: Json) -> tuple[float, int]:
        return sum(self._traffic.get(device["name"], Traffic())), device["dirty_bytes"]

    def _row(self, device: Json) -> list[str]:
        traffic = self._traffic.get(device["name"], Traffic())
        sizes = map(format_size, (traffic.written, traffic.drained, device["dirty_bytes"]))
        state = "throttled" if device["throttle"]["active"] else device["state"]
        return [device["name"], format_size(traffic.read), percent(traffic.hit, traffic.read), *sizes, state]

    def _graphs(self, width: int) -> list[str]:
        if not self._history:
            return []
        traffic, dirty = zip(*list(self._history)[-max(width - 38, 1) :], strict=True)
        hit_ratios = [each.hit / each.read if each.read else 0 for each in traffic]
        return [
            self._graph("Read", [each.read for each in traffic], "/s"),
            f"{'Hits':9}{percent(traffic[-1].hit, traffic[-1].read):>12}  {self._spark(hit_ratios, 1)}",
            self._graph("Write", [each.written for each in traffic], "/s"),
            self._graph("Drain", [each.drained for each in traffic], "/s"),
            self._graph("Dirty", list(dirty), ""),
        ]

    def _graph(self, label: str, amounts: list[float], unit: str) -> str:
        now, peak = format_size(amounts[-1]) + unit, max(amounts)
        return f"{label:9}{now:>12}  {self._spark(amounts, peak)}" + (
            f" max {format_size(peak)}" if peak else ""
        )

    def _spark(self, amounts: list[float], peak: float) -> str:
        """The lowest bar means nothing at all, so that a trickle beside a peak still shows."""
        steps = len(self._bars) - 1
        return "".join(self._bars[max(1, round(each / peak * steps)) if each else 0] for each in amounts)


@contextlib.contextmanager
def _keyboard() -> Iterator[Callable[[float], bool]]:
    """Yields a function that waits for some seconds, and says whether `q` was pressed meanwhile."""

    def quits_within(seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while select.select(keys, [], [], max(deadline - time.monotonic(), 0))[0]:
            if os.read(keys[0], 1) in (b"q", b"Q", b""):
                return True
        return False

    keys = [sys.stdin.fileno()] if sys.stdin.isatty() else []
    with contextlib.ExitStack() as restore:
        for terminal in keys:
            restore.callback(termios.tcsetattr, terminal, termios.TCSADRAIN, termios.tcgetattr(terminal))
            tty.setcbreak(terminal)
        yield quits_within


def _show_live(client: Client, watch: Watch, pauses: Iterable[float]) -> None:
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    console = Console()
    with _keyboard() as quits_within, Live(console=console, screen=True, auto_refresh=False) as live:
        for pause in pauses:
            frame = "\n".join(watch.frame(console.width, console.height))
            live.update(Text.from_ansi(frame, no_wrap=True, overflow="crop"), refresh=True)
            if quits_within(pause):
                return
            watch.update(client.status())


def _show_frames(client: Client, watch: Watch, pauses: Iterable[float]) -> None:
    for pause in pauses:
        time.sleep(pause)
        watch.update(client.status())
        click.echo("\n".join(watch.frame(_PIPE_WIDTH)) + "\n", color=False)


@click.command("top")
@mnt_argument
@click.option("--interval", "-d", type=SECONDS, default="1", show_default=True, help="Time between updates.")
@click.option("--count", "-n", type=click.IntRange(min=1), help="Print this many updates, then stop.")
def command(mnt: str, interval: float, count: int | None) -> None:
    """Watch a mount live, with short histories.

    Press q to leave. Into a pipe, or with --count, it prints one update after
    the other.

    \b
    Examples:
      fusecache top /mnt/fc
      fusecache top /mnt/fc --interval 10 --count 6 > minute.txt
    """
    if not 0.1 <= interval <= 86400:
        raise click.BadParameter("give a time from 0.1 seconds to a day", param_hint="--interval")
    client = Client(mnt)
    watch = Watch(client.status(), _BARS if sys.stdout.encoding.lower().startswith("utf") else _ASCII_BARS)
    with contextlib.suppress(KeyboardInterrupt):
        if count is None and sys.stdout.isatty() and os.environ.get("TERM") != "dumb":
            _show_live(client, watch, itertools.repeat(interval))
        else:
            _show_frames(client, watch, itertools.islice(itertools.repeat(interval), count))
