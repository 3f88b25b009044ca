"""Return and cumulative failures over training."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

from scbf.core._internal import FAILED, FILTERED, PATH, Array
from scbf.scripts._plots.canvas import panels
from scbf.scripts._rl.settings import Episodes

_METHODS = {
    "filtered": ("behind a filter", PATH),
    "online": ("learning its filter", PATH),
    "lagrangian": ("Lagrangian", FILTERED),
    "unfiltered": ("no filter", FAILED),
}
_PARTS = 30
"""A run's returns are averaged over so many spans of steps."""


def plot_training(path: Path, title: str, curves: Mapping[str, Sequence[Episodes]]) -> None:
    """The line is the mean of a method's runs, and the band their range."""
    with panels(path, 1, 2, (4.8, 3.4)) as ((returns, failures),):
        for mode, every in curves.items():
            (label, colour), runs = _METHODS[mode], [run for run in every if len(run)]
            if not runs:
                continue
            steps = np.linspace(0, max(run["step"][-1] for run in runs), 10 * _PARTS)
            known = steps[steps >= min(_returns(run)[0][0] for run in runs) - steps[1]]
            means = [np.interp(known, *_returns(run)) for run in runs]
            counts = [np.searchsorted(run["step"][run["cost"] > 0], steps, side="right") for run in runs]
            for axes, across, lines in ((returns, known, np.array(means)), (failures, steps, np.array(counts))):
                axes.plot(across, lines.mean(axis=0), color=colour, lw=1.4, label=label)
                axes.fill_between(across, lines.min(axis=0), lines.max(axis=0), color=colour, alpha=0.2, lw=0)
        seeds = max(map(len, curves.values()))
        returns.set(xlabel="steps", ylabel="return of an episode", title=title)
        failures.set(xlabel="steps", ylabel="failed episodes so far")
        failures.set_title(f"mean and range of {seeds} seeds" if seeds > 1 else "one seed")
        failures.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        if failures.lines:
            failures.legend()
        for axes in (returns, failures):
            axes.locator_params("x", nbins=4)


def _returns(run: Episodes) -> tuple[list[float], list[float]]:
    spans = np.ceil(_PARTS * run["step"] / max(run["step"][-1], 1))
    parts = [run[spans == span] for span in np.unique(spans)]
    return [part["step"].mean() for part in parts], [part["return"].mean() for part in parts]


def plot_online(path: Path, title: str, histories: Sequence[Sequence[Any]], unfiltered: Sequence[Episodes]) -> None:
    """Each history is a learning wrapper's. Episodes without a certificate are shaded."""
    with panels(path, 2, 2, (4.4, 2.6), sharex=True) as ((failures, returns), (changes, regions)):
        for i, run in enumerate(unfiltered):
            failures.plot(np.r_[0, np.cumsum(run["cost"] > 0)], color=FAILED, lw=1.2, label=None if i else "no filter")
            returns.plot(*_smoothed(run["return"]), color=FAILED, lw=1.2)
        for i, history in enumerate(histories):
            _, reward, failed, certified, changed, region = np.array(history, dtype=np.float64).reshape(-1, 6).T
            failures.plot(np.r_[0, failed.cumsum()], color=PATH, lw=1.2, label=None if i else "learning its filter")
            returns.plot(*_smoothed(reward), color=PATH, lw=1.2)
            changes.plot(*_smoothed(changed), color=PATH, lw=1.2)
            regions.stairs(region, color=PATH, lw=1.2, baseline=None)
            spans = np.flatnonzero(np.diff(np.r_[1, certified, 1])).reshape(-1, 2)
            for axes in (failures, returns, changes, regions):
                for k, span in enumerate(spans):
                    label = None if i or k else "no certificate"
                    axes.axvspan(*span, color=FILTERED, alpha=0.25 / len(histories), lw=0, label=label)
        failures.set(ylabel="failed episodes so far", title=title, ylim=(None, max(failures.get_ylim()[1], 2)))
        failures.set_ylim(bottom=-0.03 * failures.get_ylim()[1])
        failures.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        failures.legend()
        returns.set(ylabel="return of an episode")
        for axes, label in ((changes, "steps changed"), (regions, "region, of the safe set")):
            axes.set(xlabel="episodes", ylabel=label, ylim=(-0.03, 1.03))
            axes.yaxis.set_major_formatter(PercentFormatter(1))


def _smoothed(values: Array) -> tuple[list[float], list[float]]:
    parts = np.array_split(np.arange(len(values)), min(len(values), 60)) if len(values) else []
    return [float(part.mean()) + 0.5 for part in parts], [float(values[part].mean()) for part in parts]
