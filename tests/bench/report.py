"""Markdown tables and the plot."""

import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path

from tests.bench.fio import Results, median


def heading(text: str) -> None:
    print(f"\n### {text}", flush=True)


def note(text: str) -> None:
    print(f"\n{text}", flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    rule = ["---" if column < text_columns else "--:" for column in range(len(header))]
    note("\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows)))


def number(value: float) -> str:
    """Three digits at most, which is more than a noisy machine repeats."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def with_spread(values: Sequence[float]) -> str:
    """The median, and half the distance between the extremes as a share of it."""
    middle = statistics.median(values)
    return number(middle) + (f" ±{(max(values) - min(values)) / 2 / middle:.0%}" if values[1:] else "")


def details(results: Results, reference: str) -> None:
    rows = []
    for job, samples_of in results.items():
        for position, (name, samples) in enumerate(samples_of.items()):
            cpu = median(samples, "cpu")
            rows.append(
                [
                    "" if position else job.title,
                    name,
                    with_spread([sample.iops for sample in samples]),
                    f"{median(samples) / median(samples_of[reference]):.2f}",
                    *(number(median(samples, figure)) for figure in ("p50", "p99", "p999")),
                    number(cpu) if cpu else "",
                ]
            )
    header = ["Job", "Server", "Requests/s", f"÷ {reference}", "p50 µs", "p99 µs", "p99.9 µs", "CPU µs"]
    table(header, rows, text_columns=2)


def plot(panels: dict[str, Results], reference: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3 * len(panels) + 0.4), layout="constrained")
    names = list(dict.fromkeys(name for each in panels.values() for name in next(iter(each.values()))))
    bars = {}
    for row, (title, results) in enumerate(panels.items()):
        axes = figure.add_subplot(len(panels), 1, row + 1, title=title, ylabel=f"speed ÷ {reference}")
        for column, samples_of in enumerate(results.values()):
            unit, width = median(samples_of[reference]), 0.8 / len(samples_of)
            for position, (name, samples) in enumerate(samples_of.items()):
                shares, middle = [sample.iops / unit for sample in samples], median(samples) / unit
                whiskers = [[middle - min(shares)], [max(shares) - middle]]
                place = column - 0.4 + (position + 0.5) * width
                bars[name] = axes.bar(place, middle, width, yerr=whiskers, color=f"C{names.index(name)}")
        axes.set_xticks(range(len(results)), [job.title.replace(", ", "\n") for job in results])
    figure.legend(bars.values(), bars.keys(), loc="outside lower center", ncols=len(bars))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
