"""The picture that `advise --plot` draws."""

from fusecache.sim.advice import Advice
from fusecache.sim.plots import new_figure, save_figure
from fusecache.units import format_size


def plot_advice(advice: Advice, path: str) -> None:
    figure = new_figure(8, 4.5)
    axes = figure.subplots()
    if table := advice.table():
        sizes = sorted({size for size, _ in advice.curve.points + table if size >= table[0].cache_bytes})
        axes.plot(sizes, [100 * advice.curve.hit_ratio(size) for size in sizes], label="hits under LRU")
        axes.plot(sizes, [100 * advice.saved.hit_ratio(size) for size in sizes], label="a disk's time saved")
        for size, name, mark in (
            (advice.size_bytes, "worth buying", "o"),
            (advice.capacity_bytes, "present", "s"),
        ):
            if size:
                axes.plot(
                    size, 100 * advice.saved.hit_ratio(size), mark, label=f"{name}: {format_size(size)}"
                )
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter(lambda size, _: format_size(size))
    axes.set(xlabel="Cache size", ylabel="%", ylim=(0, 100))
    axes.set_title(advice.sentence(), wrap=True, fontsize="medium")
    save_figure(figure, path)
