"""How a learned model fits data that it has not seen."""

import dataclasses
from pathlib import Path

import numpy as np

from scbf.core import Model
from scbf.core._internal import FILTERED, PATH, dynamics
from scbf.identification import Report, Transitions
from scbf.identification._fit.screening.delay import delayed
from scbf.identification._fit.screening.unlogged import as_fitted
from scbf.identification._transitions import increments
from scbf.scripts._plots.canvas import panels

_STATES, _POINTS, _LABEL = 12, 2000, 26


def plot_fit(path: Path, model: Model, data: Transitions, held: Transitions, report: Report) -> None:
    """A row for each state: prediction against observation, the residuals in time and in bulk, and the data's reach."""
    held = as_fitted(model, held)
    held = delayed(dataclasses.replace(held, periods={**dynamics(model).periods, **held.periods}), model.delay)[0]
    shown, seen = (slice(None, None, -(-len(part) // _POINTS)) for part in (held, data))
    predicted = model.drift(held.x[shown], held.u[shown], held.d[shown])
    observed = increments(held)[shown] / held.dt[shown, None]
    names = [name if len(name) <= _LABEL else f"…{name[1 - _LABEL :]}" for name in model.states + model.inputs]
    points, z = np.c_[data.x[seen], data.u[seen]], np.linspace(-5, 5, 61)
    with panels(path, min(len(model.states), _STATES), 4, (3.2, 2.6)) as axes:
        for i, (name, (rates, series, bulk, reach)) in enumerate(zip(model.states, axes, strict=False)):
            residuals = np.nan_to_num(report.residuals[:, i])
            rates.plot(predicted[:, i], observed[:, i], ".", color=PATH, ms=2, alpha=0.4)
            rates.axline((float(np.nanmean(predicted[:, i])),) * 2, slope=1, color=FILTERED, lw=1)
            rates.set(xlabel=f"predicted d{names[i]}/dt", ylabel="observed")
            series.plot(np.arange(len(held))[shown], residuals[shown], ".", color=PATH, ms=2, alpha=0.4)
            series.axhspan(-1.96, 1.96, color=FILTERED, alpha=0.2, lw=0)
            series.set(xlabel="transition", ylabel="residual (sigmas)")
            series.set_title(f"{report.checks[name]['coverage']:.1%} within the 95% band", fontsize=9)
            bulk.hist(np.clip(residuals, -5, 5), z, density=True, color=PATH, alpha=0.6)
            bulk.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), color=FILTERED)
            bulk.set(xlabel="residual (sigmas)", ylabel="density, beside a Gaussian")
            reach.plot(points[:, i], points[:, i + 1], ".", color=PATH, ms=2, alpha=0.4)
            reach.set(xlabel=names[i], ylabel=names[i + 1])
            reach.set_title("where the data are", fontsize=9)
