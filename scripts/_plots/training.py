"""Return and cumulative failures over training."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from scbf.core._internal import FAILED, PATH, Array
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
