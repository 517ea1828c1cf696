"""A mount's status as text for people, for `status` and `top`."""

import textwrap
import unicodedata
from collections.abc import Sequence

import click

from fusecache.text import counted, printable
from fusecache.units import format_duration, format_size
from fusecache_cli import answers
from fusecache_cli.client import Json
from fusecache_cli.wording import names, percent

_LABEL_WIDTH = 9
_MOST_JOBS = 8


def summary(status: Json, width: int) -> list[str]:
    """The three answers, and then the figures behind them."""
    devices = status["devices"]
    problems = status["problems"]
    verdict = click.style(
        counted(len(problems), "problem") if problems else "healthy",
        "red" if problems else "green",
        bold=True,
    )
    uptime = f", up {format_duration(round(status['uptime_seconds']))}"
    room = width - len(click.unstyle(verdict)) - len(uptime) - 2
    head = f"{_fit(printable(status['mountpoint']), room, keep_end=True).rstrip()}: {verdict}{uptime}"
    first = [("Safe", answers.safety(status)), ("Helping", answers.benefit(status))]
    first += [("To do", task) for task in answers.tasks(status)]
    figures = [("Cache", _cache(status)), ("Reads", _reads(devices)), ("Dirty", _dirty(devices))]
    figures += [("Writers", _writers(status))]
    figures += [("Pinned", _pinned(devices))] if status["pool"]["pinned_bytes"] else []
    figures += [("Running", _job(job)) for job in status["jobs"][:_MOST_JOBS]]
    lines = [head]
    for part in (first, figures):
        lines += ["", *(line for label, text in part for line in _paragraph(label, text, width))]
    return lines


def _paragraph(label: str, text: str, width: int) -> list[str]:
    return textwrap.wrap(
        printable(text.replace("\n", " ")),
        width,
        initial_indent=label.ljust(_LABEL_WIDTH),
        subsequent_indent=" " * _LABEL_WIDTH,
        break_on_hyphens=False,
    )


def _cache(status: Json) -> str:
    pool = status["pool"]
    if not status["caches"]:
        return "none"
    return (
        f"{format_size(pool['used_bytes'])} of {format_size(pool['capacity_bytes'])} used, "
        f"{pool['available_percent']}% available, policy {pool['policy']}"
    )


def _reads(devices: list[Json]) -> str:
    hit, miss, bypass = (sum(each[f"{key}_bytes"] for each in devices) for key in ("hit", "miss", "bypass"))
    total = hit + miss + bypass
    if not total:
        return "none yet"
    return f"{percent(hit, total)} hit, {percent(miss, total)} missed, {percent(bypass, total)} bypassed"


def _dirty(devices: list[Json]) -> str:
    dirty = [each for each in devices if each["dirty_bytes"]]
    if not dirty:
        return "nothing"
    amount = format_size(sum(each["dirty_bytes"] for each in dirty))
    if all(each.get("read_only") for each in dirty):
        return f"{amount}; it stays in the cache while the images are read-only"
    if failing := [each for each in dirty if each["writeback"]["state"] == "failing"]:
        return f"{amount}; writeback is failing on {names(failing)}, so it stays in the cache"
    if paused := [each for each in dirty if each["writeback"]["state"] == "paused"]:
        return f"{amount}; writeback is paused on {names(paused)}, but `fusecache drain` works"
    return f"{amount}, {_outlook([each['writeback'] for each in dirty])}"


def _outlook(writebacks: list[Json]) -> str:
    """Paced writeback only holds dirty data near its target. It takes idleness or a drain to clear it."""
    waits = [each["full_speed_in_seconds"] for each in writebacks]
    drains = [each["drain_seconds"] for each in writebacks]
    pace = f"draining at {format_size(sum(each['rate_bytes'] for each in writebacks))}/s"
    if None in waits:
        return f"{pace}; `fusecache drain` runs at full speed"
    if None in drains:
        wait = format_duration(max(waits))
        return f"{pace}, and at full speed after {wait} without requests" if any(waits) else "draining"
    clean_in = format_duration(max(1, *map(sum, zip(waits, drains, strict=True))))
    if any(waits):
        return f"{pace}; clean in about {clean_in} if left idle"
    return f"draining at full speed; clean in about {clean_in} if writes stop"


def _writers(status: Json) -> str:
    devices = status["devices"]
    paused = sum(each["throttle"]["paused_seconds"] for each in devices)
    pauses = f"all writes' pauses add up to {format_duration(paused)}"
    if slowed := [each for each in devices if each["throttle"]["active"]]:
        worst = min((each["throttle"] for each in slowed), key=lambda throttle: throttle["ratio"])
        speed = (
            f"the disk's {format_size(worst['bandwidth_bytes'])}/s"
            if worst["bandwidth_bytes"]
            else "the disk's speed"
        )
        return (
            f"throttled on {names(slowed)} to a ratio of {worst['ratio']:.2f} of {speed}, "
            f"as dirty data is filling the cache; {pauses}"
        )
    if status["pool"]["at_cutoff"] and any(each["mode"] == "writeback" for each in devices):
        return "at the disks' speed, as the cache is full of dirty data; `fusecache drain` makes room"
    return f"not throttled now; {pauses}" if paused else "not throttled"


def _pinned(devices: list[Json]) -> str:
    pinning = [each for each in devices if each["pinned_bytes"]]
    return f"{format_size(sum(each['pinned_bytes'] for each in pinning))} of {names(pinning)}"


def _job(job: Json) -> str:
    total = job["total_bytes"]
    done = f", {percent(job['done_bytes'], total)} of {format_size(total)}" if total else ""
    return f"{job['kind']} of {'all devices' if job['device'] == 'pool' else job['device']}{done}"


def table(
    header: Sequence[str], rows: Sequence[Sequence[str]], width: int, right: Sequence[str]
) -> list[str]:
    """To fit the width, the first and the last column give way; the last keeps its end, as suits a path."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(_columns, column)) for column in zip(*cells, strict=True)]
    for index, least in ((0, 20), (-1, 14), (0, 8)):
        excess = sum(widths) + 2 * (len(widths) - 1) - width
        widths[index] -= max(0, min(excess, widths[index] - least))
    lines = [
        "  ".join(
            cell.rjust(room) if title in right else _fit(cell, room, keep_end=title == header[-1])
            for title, cell, room in zip(header, row, widths, strict=True)
        ).rstrip()
        for row in cells
    ]
    return [click.style(lines[0], bold=True), *lines[1:]]


def _columns(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))


def _fit(text: str, width: int, *, keep_end: bool) -> str:
    if _columns(text) > width:
        while text and _columns(text) > width - 3:
            text = text[1:] if keep_end else text[:-1]
        text = f"...{text}" if keep_end else f"{text}..."
    return text + " " * (width - _columns(text))
