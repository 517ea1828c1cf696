"""A progress bar for long work. It shows on a terminal only, so logs and pipes stay clean."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Literal

Report = Callable[[float, float | None], None]


@contextmanager
def progress(title: str, unit: Literal["bytes", "items"] = "bytes") -> Iterator[Report]:
    """Yields `report(done, total)`, where a total of None is unknown. The bar vanishes at the end."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return

    from rich import progress as bars
    from rich.console import Console

    columns = [bars.TextColumn("{task.description}", markup=False), bars.BarColumn(None)]
    if unit == "bytes":
        columns += [bars.DownloadColumn(binary_units=True), bars.TransferSpeedColumn()]
    columns += [bars.TaskProgressColumn(), bars.TimeRemainingColumn()]
    console = Console(stderr=True)
    with bars.Progress(*columns, console=console, transient=True, expand=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def late_progress(title: str) -> Iterator[Report]:
    """Has neither a bar nor its thread before the first report, so the work may fork until then."""
    with ExitStack() as stack:
        bar = cache(lambda: stack.enter_context(progress(title)))
        yield lambda done, total: bar()(done, total)
