"""The paper's figures: drift estimates, and posteriors of sigma."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import FILTERED, PATH, domain
from scbf.identification import NoisePosterior
from scbf.scripts._plots.canvas import panels


def plot_drift(path: Path, true: Model, problem: Problem, models: Mapping[int, Model], seed: int) -> None:
    """Each entry of ``f`` at random safe states, sorted by its true value, for each K. Below, the errors."""
    x, u = (
        domain(problem).draw_safe(np.random.default_rng(seed), 30 if len(models) > 1 else 100),
        np.zeros(len(true.inputs)),
    )
    with panels(path, 2, len(true.states), (4.8, 2.4), sharex=True) as axes:
        for i, (values, errors) in enumerate(axes.T):
            states = x[np.argsort(true.drift(x, u)[:, i])]
            truth, places = true.drift(states, u)[:, i], np.arange(len(x))
            values.plot(truth, color="black", lw=1, label="true")
            errors.axhline(0, color="black", lw=1)
            for j, (replicates, model) in enumerate(models.items()):
                estimate, bars = model.drift(states, u)[:, i], 1.96 * model.drift_std(states, u)[:, i]
                values.plot(estimate, ".", ms=4, label=f"K = {replicates:,}")
                errors.errorbar(places + 0.22 * j, estimate - truth, bars, fmt=".", ms=4, lw=0.6)
            values.set(ylabel=f"f{i + 1}, the drift of {true.states[i]}")
            errors.set(xlabel="random states, by true value", ylabel="error, with 95% interval")
        axes[0, 0].legend()


def plot_sigma(path: Path, true: Model, problem: Problem, posterior: NoisePosterior, seed: int) -> None:
    draws, truth = posterior.sample(10_000, seed), np.linalg.norm(true.noise(domain(problem).start_points[0]), axis=-1)
    with panels(path, 1, len(truth), (4.8, 2.8)) as (axes,):
        for i, panel in enumerate(axes):
            panel.hist(draws[:, i], 50, density=True, color=PATH, alpha=0.6, label="10,000 posterior samples")
            panel.axvline(posterior.mode[i], color=FILTERED, label="MAP")
            panel.axvline(truth[i], color="black", ls="--", label="true")
            panel.set(xlabel=f"sigma of {true.states[i]}", ylabel="density")
        axes[0].legend(loc="upper left", fontsize=8)
