"""Experiments 1 and 2: a steady write load starts with dirty data at its target; then the disk stalls.

By the equations, for a load w, the PI controller peaks 32 s x w over the target after 90 s and does not
swing, and the one before 2017 swings with a period of 487 s.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fusecache.pacing.rate import Reading, Terms, update
from fusecache.sim.loads import Load
from fusecache.sim.plots import draw, new_figure, save_figure
from fusecache.sim.series import Floats
from fusecache.sim.setup import Setup
from fusecache.sim.timed import DiskModel, simulation
from fusecache.sim.virtual import run_virtual
from fusecache.tunables import DeviceSettings
from tests.experiments.flood import GIB, MIB

Controller = Callable[[int, Reading, DeviceSettings], Terms]

LOAD = Load("steady", "randwrite", 256 << 10, iops=2)
W = LOAD.request_bytes * LOAD.iops  # bytes a second
STALL_SECONDS = 300


class OldController:
    """bcache's before 2017. It adds its terms to the rate, so its "proportional" term is an integral one,
    and almost nothing damps it.
    """

    def __init__(self) -> None:
        self._dirty: int | None = None
        self._slope = 0.0

    def __call__(self, error_sum: int, now: Reading, settings: DeviceSettings) -> Terms:
        period = settings.writeback_rate_update_seconds
        if self._dirty is not None:
            self._slope += ((now.dirty - self._dirty) / period - self._slope) * period / 30
        self._dirty = now.dirty
        change = (now.dirty - now.target) * period / 6000 + 30 / 6000 * self._slope
        return Terms(max(settings.writeback_rate_minimum, settings.writeback_rate + round(change)))


def unguarded(error_sum: int, now: Reading, settings: DeviceSettings) -> Terms:
    """Today's controller without its protection against windup."""
    return update(error_sum, replace(now, keeping_up=True), settings)


@dataclass(frozen=True)
class Result:
    """By second, in units of the load w: the excess over the target in seconds of it, rates as multiples."""

    excess: Floats
    rate: Floats
    integral: Floats

    @property
    def turning_points(self) -> list[int]:
        """The second of the furthest point of each swing that goes over 5 s x w to either side."""
        far = np.flatnonzero(np.abs(self.excess) > 5)
        swings = np.split(far, np.flatnonzero(np.diff(np.sign(self.excess[far]))) + 1)
        return [int(swing[np.abs(self.excess[swing]).argmax()]) for swing in swings if len(swing)]

    def __str__(self) -> str:
        peaks = ", ".join(f"{self.excess[at]:+.0f} s x w at {at} s" for at in self.turning_points)
        return f"{peaks}; {self.excess[-1]:+.1f} at the end"


async def _run(controller: Controller, seconds: int, stall_at: int | None) -> Result:
    settings = {"writeback_running": 0, "io_timeout": 3600, "sequential_cutoff": 0}
    async with simulation(Setup(GIB, device_settings=settings), [DiskModel(1000 * GIB)]) as running:
        image, disk = running.images[0], running.disks[0]
        for offset in range(0, image.writeback.target - LOAD.request_bytes // 2, LOAD.request_bytes):
            await image.write(offset, bytes(LOAD.request_bytes))
        image.writeback.controller = controller
        await image.set("writeback_rate", image.settings.writeback_rate_minimum)
        await image.set("writeback_running", 1)
        running.start(LOAD)
        if stall_at is not None:
            await running.run_for(stall_at)
            disk.hang()
            await running.run_for(STALL_SECONDS)
            disk.release()
        await running.run_for(seconds - round(running.seconds))
        device = running.timeline.devices[0]
        return Result((device["dirty"] - device["target"]) / W, device["rate"] / W, device["integral"] / W)


def steady_load(controller: Controller, seconds: int, stall_at: int | None = None) -> Result:
    return run_virtual(_run, controller, seconds, stall_at)


def report(results: dict[str, Result], title: str, path: Path, stall_at: int | None = None) -> None:
    figure = new_figure(9, 5.5)
    excess, rate = figure.subplots(2, sharex=True)
    for label, result in results.items():
        print(f"{label}: {result}")
        seconds = np.arange(1.0, len(result.excess) + 1)
        draw(excess, seconds, result.excess, label)
        draw(rate, seconds, result.rate if stall_at is None else result.integral, label)
    if stall_at is not None:
        for axes in (excess, rate):
            axes.axvspan(stall_at, stall_at + STALL_SECONDS, color="gray", alpha=0.15, label="stall")
    excess.set(ylabel="Dirty over target (s x w)")
    rate.set(ylabel="Writeback rate / w" if stall_at is None else "Integral term / w", xlabel="Seconds")
    figure.suptitle(f"{title}: w = {W / MIB} MiB/s, 1 GiB of cache")
    save_figure(figure, str(path))


def main(plot_dir: Path) -> None:
    results = {"PI": steady_load(update, 1500), "before 2017": steady_load(OldController(), 1500)}
    report(results, "A steady load begins", plot_dir / "steady-load.png")


def main_stall(plot_dir: Path) -> None:
    at = 600
    results = {"PI": steady_load(update, 1800, at), "PI without its guard": steady_load(unguarded, 1800, at)}
    report(results, "The disk stalls for five minutes", plot_dir / "stall.png", at)
    for label, result in results.items():
        before, after = result.integral[at], result.integral[at + STALL_SECONDS - 1]
        print(f"{label}: the integral term is {before:.2f} w before the stall and {after:.2f} w at its end")
