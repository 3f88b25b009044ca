"""How far a model can be trusted: its predictions against transitions, ideally ones that it was not fitted on."""

import dataclasses
import math
from collections.abc import Iterator, Mapping

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, Flags, as_inputs, check_pair, domain, dynamics, quote
from scbf.core._symbolic import Posterior
from ..._transitions import Transitions, follows, joined, take
from ..kalman.tails import exceeds
from ..residuals.rounding import resolution, roundings
from ..residuals.windows import correlation
from ..screening.delay import delayed
from ..screening.stops import clear_of_stops
from ..screening.unlogged import UNLOGGED, as_fitted
from .lags import follows_other_inputs
from .prediction import AHEAD, Prediction, predict

SLIGHT = 0.05
"""A misfit under this share of a state's usual step is no concern, so long as the drift's error bars cover it."""
_OUTLIER = 10.0
"""Standard deviations. One residual this large is no slight misfit."""
_REACHED = 0.8
"""The share of the safe set that should lie near the data."""
_HEADINGS = {
    "error": "error", "explained": "explained", "coverage": "in 95% band", "error_ahead": f"error {AHEAD} ahead",
    "coverage_ahead": f"in band {AHEAD} ahead", "autocorrelation": "lag-1 corr.", "kurtosis": "kurtosis",
}  # fmt: skip


@dataclasses.dataclass(frozen=True, eq=False)
class Report:
    """Checks of a model against data. ``print`` it for a table and what stands out.

    Attributes:
        rows: How many transitions were checked.
        checks: For each state: ``error``, the root mean square error of a step in the state's units; ``explained``,
            the share of a step's mean square that is predicted; ``coverage`` of the 95% band; ``error_ahead`` and
            ``coverage_ahead``, the same ten steps ahead, or NaN if no run is that long; and the ``autocorrelation``
            (ideally 0) and ``kurtosis`` (ideally 3) of the residuals.
        reach: The least and greatest value of each state and input in the data that the model was learned from.
        reached: The share of the problem's safe set that lies near the data checked, or ``None`` with no problem.
        concerns: What stands out, in words. Empty if nothing does.
        residuals: In standard deviations, one row for each transition given. NaN for a step that meets a stop, or
            whose input was sent before its run began.
        curves: A sentence on each curve that an input was found to act through.
    """

    rows: int
    checks: Mapping[str, Mapping[str, float]]
    reach: Mapping[str, tuple[float, float]]
    reached: float | None
    concerns: tuple[str, ...]
    residuals: Array = dataclasses.field(repr=False)
    curves: tuple[str, ...] = ()

    def __str__(self) -> str:
        table = [["state", *_HEADINGS.values()]]
        for name, row in self.checks.items():
            shares = {key for key in row if key.startswith(("coverage", "explained"))}
            table.append(
                [name, *("-" if math.isnan(v) else f"{v:.1%}" if k in shares else f"{v:.3g}" for k, v in row.items())]
            )
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in table]
        reach = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in self.reach.items())
        near = "" if self.reached is None else f" {self.reached:.0%} of the safe set lies near the data."
        verdict = [f"Concern: {concern}" for concern in self.concerns] or ["No check stands out."]
        return "\n".join(
            [*lines, f"The fitted data reach {reach}.{near}", *(f"Curve: {c}" for c in self.curves), *verdict]
        )


def assess(model: Model, data: Transitions, problem: Problem | None = None) -> Report:
    """Check a model's predictions on ``data``. Hold some out for this, as with ``data.split()``.

    With a ``problem``, the report also says how much of its safe set the data reach. Learned formulas are not checked
    on steps that meet a stop, which they were not fitted on either. Under sensor noise or pushes, a step is predicted
    from all the earlier ones of its run, by a Kalman filter.
    """
    if not isinstance(model, Model) or not isinstance(data, Transitions):
        raise ScbfError(f"assess takes a Model and Transitions, got {quote(model)} and {quote(data)}.")
    data, checked = _checked_rows(model, as_fitted(model, data))
    if problem is not None:
        check_pair(model, problem)
    sent, model = len(model.inputs), as_inputs(model)
    found = predict(model, data)
    checks = {name: _checks(found, data, i) for i, name in enumerate(model.states)}
    lagging = follows_other_inputs(model, data, found.white, sent)
    concerns: list[str] = []
    for i in np.flatnonzero(~_excused(found, data)).tolist():
        name, jumps = model.states[i], exceeds(found.white[:, i], model.tails) if model.tails else None
        concerns += _concerns(name, checks[name], len(data), bool(lagging[i]), jumps)
    reached = None if problem is None else _reached(model, problem, data)
    if reached is not None and reached < _REACHED:
        concerns.append("Much of the safe set is far from any data, and there the model is an extrapolation.")
    residuals = np.full((len(checked), len(model.states)), np.nan)
    residuals[checked] = found.white
    curves = learned.curves if isinstance(learned := dynamics(model).provenance, Posterior) else ()
    return Report(len(data), checks, _reach(model, data), reached, tuple(concerns), residuals, curves)


def _checked_rows(model: Model, data: Transitions) -> tuple[Transitions, Flags]:
    """Those that can be checked, with the inputs that acted and then the disturbances, and which rows they are."""
    plant, theirs = dynamics(model), (data.states, data.inputs, data.disturbances)
    if (model.states, model.inputs, model.disturbances) != theirs or len(data) < 2:
        raise ScbfError(f"The data must have rows, in the model's variables: {', '.join(plant.variables)}.")
    acted, paired = delayed(dataclasses.replace(data, periods={**plant.periods, **data.periods}), model.delay)
    if paired.sum() < 2:
        raise ScbfError(
            f"The model's delay is {model.delay} step(s), and no run of the data is longer. Give longer runs."
        )
    data = joined(acted)
    clear = clear_of_stops(data, paired)[0] if isinstance(plant.provenance, Posterior) else paired
    return data if clear.all() else take(data, clear), clear


def _checks(found: Prediction, data: Transitions, i: int) -> dict[str, float]:
    square, z = np.mean(found.misses[:, i] ** 2), found.white[:, i]
    return {
        "error": math.sqrt(square),
        "explained": float(1 - square / (np.mean(found.changes[:, i] ** 2) + 1e-300)),
        "coverage": float(np.mean(np.abs(z) <= 1.96)),
        "error_ahead": float(found.error_ahead[i]),
        "coverage_ahead": float(found.coverage_ahead[i]),
        "autocorrelation": float(np.clip(correlation(z, follows(data), 1)[0], -1, 1)),
        "kurtosis": float(np.mean((z**2) ** 2) / max(np.mean(z**2) ** 2, 1e-300)),
    }


def _excused(found: Prediction, data: Transitions) -> Flags:
    """The states whose misses are only rounding, or are slight and within the drift's error bars."""
    errors, steps = (np.sqrt(np.mean(each**2, axis=0)) for each in (found.misses, found.changes))
    covered = np.mean(np.abs(found.misses) < 3 * found.drift_error, axis=0) > 0.99
    slight = (errors < SLIGHT * steps) & covered & (np.abs(found.white).max(axis=0) < _OUTLIER)
    unresolved = np.fmax(errors, found.error_ahead) < [resolution(values) for values in data.x_next.T]
    excused: Flags = slight | unresolved | (errors <= roundings(data))
    return excused


def _reach(model: Model, data: Transitions) -> dict[str, tuple[float, float]]:
    points, learned = np.c_[data.x, data.u], dynamics(model).provenance
    ends = learned.reach if learned else np.array([points.min(axis=0), points.max(axis=0)])
    columns = zip(model.states + model.inputs, *ends.tolist(), strict=True)
    return {name: (low, high) for name, low, high in columns if high != UNLOGGED}


def _reached(model: Model, problem: Problem, data: Transitions) -> float:
    """Near is within a tenth of the box along each state, or wider where states are many."""
    from scipy.spatial import KDTree

    width = np.diff(domain(problem).box, axis=0)
    tree = KDTree(domain(problem).wrap(data.x[:: max(len(data) // 50_000, 1)]) / width)
    gaps = tree.query(domain(problem).draw_safe(np.random.default_rng(0), 2000) / width, p=np.inf)[0]
    return float(np.mean(gaps <= max(0.1, 0.5 * 200 ** (-1 / len(model.states)))))


def _concerns(name: str, row: Mapping[str, float], rows: int, late: bool, jumps: bool | None) -> Iterator[str]:
    """``jumps`` says whether the residuals exceed the model's heavy tails, if it has any."""
    chance = 1 / math.sqrt(rows)
    if row["coverage"] < 0.93 - 0.7 * chance:
        yield f"For {name}, the 95% band holds only {row['coverage']:.0%} of steps, so the model is overconfident."
    if row["coverage_ahead"] < 0.9 - 2 * chance:
        yield f"For {name}, the 95% band holds only {row['coverage_ahead']:.0%} of paths {AHEAD} steps ahead."
    if abs(row["autocorrelation"]) > 0.1 + 3 * chance:
        yield f"For {name}, residuals are autocorrelated, so a term, a state or a delay may be missing."
    if late:
        yield (
            f"For {name}, residuals correlate with other steps' inputs. A state may be hidden, such as a lag in an "
            "actuator or a sensor, or a delay may vary or be no whole number of steps."
        )
    if row["kurtosis"] > 4.5 + 15 * chance if jumps is None else jumps:
        yield f"For {name}, residuals have heavy tails, so rare jumps are likelier than the model says."
