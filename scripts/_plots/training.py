"""Return and cumulative failures over training."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

from scbf.core._internal import FAILED, FILTERED, PATH, Array
from scbf.scripts._plots.canvas import panels


def plot_training(path: Path, title: str, curves: Mapping[str, Sequence[Array]]) -> None:
    """Each run is rows of (steps so far, return, length, failed, ended early)."""
    with panels(path, 1, 2, (4.8, 3.4)) as ((returns, failures),):
        for mode, runs in curves.items():
            for i, run in enumerate(runs):
                style = {"color": PATH if mode == "filtered" else FAILED, "lw": 1.2, "label": None if i else mode}
                parts = np.array_split(run, min(len(run), 30)) if len(run) else []
                returns.plot([part[:, 0].mean() for part in parts], [part[:, 1].mean() for part in parts], **style)
                failures.plot(np.r_[0, run[:, 0]], np.r_[0, run[:, 3].cumsum()], **style)
        returns.set(xlabel="steps", ylabel="return of an episode", title=title)
        failures.set(xlabel="steps", ylabel="failed episodes so far")
        failures.legend()
        for axes in (returns, failures):
            axes.locator_params("x", nbins=4)


def plot_online(path: Path, title: str, histories: Sequence[Sequence[Any]], unfiltered: Sequence[Array]) -> None:
    """Each history is a learning wrapper's. Episodes without a certificate are shaded."""
    with panels(path, 2, 2, (4.4, 2.6), sharex=True) as ((failures, returns), (changes, regions)):
        for i, run in enumerate(unfiltered):
            failures.plot(np.r_[0, run[:, 3].cumsum()], color=FAILED, lw=1.2, label=None if i else "no filter")
            returns.plot(*_smoothed(run[:, 1]), color=FAILED, lw=1.2)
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
