"""Put the fitted equations together as a model, with its flaws and its concerns."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from scbf.core import Model
from scbf.core._internal import Array, Flaws, as_inputs, revised
from scbf.core._symbolic import Posterior, sde
from .._transitions import Transitions, increments, stretches, take
from .assessment.report import Report, assess
from .declared import Declared
from .equations.coupling import crosstalks, mixing, propagated_errors
from .equations.equation import Equation
from .findings import findings
from .joint.refine import refine
from .kalman.filter import MOST_ENTRIES
from .kalman.tails import Tails, find_tails
from .kalman.tracking import step_variance, track

_MOST_RAISED = 1.5
"""Heavy tails hide variance in jumps too rare to have been seen. This bounds the factor that makes up for it."""
_MOVING = 0.8
"""The share of steps in which a reading must change. A coarse sensor stands still and jumps, whatever the tails."""


@dataclasses.dataclass
class Assembly:
    """``given`` is the data as they came. Those of the equations have the inputs that acted, and the disturbances."""

    equations: Sequence[Equation]
    given: Transitions
    known: Model
    reach: Array
    notes: list[str]
    concerns: tuple[str, ...]

    def model(self, declared: Declared) -> Model:
        equations, data = self.equations, self.equations[0].data
        flaws, mixed = self._noise_apart(declared)
        if refined := refine(equations, as_inputs(self.known), declared, flaws):
            flaws = refined.flaws
            if refined.correlation is not None:
                mixed = np.asarray(np.linalg.cholesky(refined.correlation), dtype=np.float64)
            if refined.rows < len(data):
                self.notes.append(f"The sensor and coloured noise, and the drift, rest on {refined.rows:,} steps.")
        if len(data) < 2:
            return self._build(flaws, mixed)
        model, report = self._with_tails(flaws, mixed, declared.finds_tails)
        return self._with_concerns(model, report)

    def _with_tails(self, flaws: Flaws, mixed: Array, finds_tails: bool) -> tuple[Model, Report]:
        """Heavy tails show in a finished model's residuals, and change its noise, so it is then built again."""
        equations, report = self.equations, assess(model := self._build(flaws, mixed), self.given)
        kurtosis = [row["kurtosis"] for row in report.checks.values()]
        if finds_tails and (tails := self._tails(model, kurtosis)):
            flaws = dataclasses.replace(flaws, tails=tails.freedom, tails_error=tails.error)
            for i, variance in tails.variances.items():
                equations[i].tail_factor = float(
                    np.clip(variance / np.nanmean(report.residuals[:, i] ** 2), 1.0, _MOST_RAISED)
                )
        if math.isfinite(flaws.tails):
            for equation, each in zip(equations, kurtosis, strict=True):
                equation.kurtosis = max(each, 3.0)
            report = assess(model := self._build(flaws, mixed), self.given)
        return model, report

    def _with_concerns(self, model: Model, report: Report) -> Model:
        posterior = sde(model).posterior
        assert posterior is not None
        concerns = [*self.concerns, *report.concerns]
        if names := ", ".join(equation.name for equation in self.equations if equation.constant_gains):
            concerns.append(
                f"For {names}, so few steps of the inputs cannot show whether their gains depend on the state. "
                "They are presumed constant. Steps to further levels, and back, would tell."
            )
        return revised(model, posterior=dataclasses.replace(posterior, concerns=tuple(concerns)))

    def _noise_apart(self, declared: Declared) -> tuple[Flaws, Array]:
        """The sensors as each state's own fit sees them, and a square root of the noises' correlation."""
        equations, data = self.equations, self.equations[0].data
        mean = Model.from_equations(self._drift(), data.inputs)
        sensor, error = np.array([equation.sensor_noise() for equation in equations]).T
        propagated = propagated_errors(mean, data, sensor)
        for equation, crosstalk in zip(equations, crosstalks(propagated), strict=True):
            equation.crosstalk = float(crosstalk)
        found = dataclasses.replace(declared.flaws, sensor=sensor, sensor_error=error)
        return found if declared.finds_sensor else declared.flaws, mixing(equations, mean, data, sensor, propagated)

    def _drift(self) -> dict[str, str]:
        pairs = zip(self.equations, sde(self.known).drift, strict=True)
        return {equation.name: equation.drift.formula() if equation.basis else text for equation, text in pairs}

    def _build(self, flaws: Flaws, mixed: Array) -> Model:
        data, correlation = self.equations[0].data, mixed @ mixed.T
        variances, levels = zip(*(equation.noise() for equation in self.equations), strict=True)
        shared = [
            f"The noises of {data.states[i]} and {data.states[j]} are correlated ({correlation[i, j]:+.2f})."
            for i, j in np.argwhere(np.abs(np.triu(correlation, 1)) > 0.01)
        ]
        found = [finding for equation in self.equations for finding in findings(equation)]
        posterior = Posterior(
            tuple(equation.drift for equation in self.equations),
            variances,
            self.reach,
            len(data),
            notes=(*self.notes, *shared, *(finding.note for finding in found)),
            misfits=tuple(finding.note for finding in found if finding.doubts_basis),
            misspecified=any(equation.misspecified for equation in self.equations),
        )
        noise = [[_times(float(k), level) for k in row] for level, row in zip(levels, mixed, strict=True)]
        model = Model.from_equations(self._drift(), self.given.inputs, noise, self.given.disturbances)
        return revised(model, flaws=flaws, posterior=posterior, periods=data.periods, dt=float(np.median(data.dt)))

    def _tails(self, model: Model, kurtosis: Sequence[float]) -> Tails | None:
        data = self.equations[0].data
        moving = np.mean(increments(data) != 0, axis=0) > _MOVING
        states = [
            e.index for e in self.equations if not (e.rounded or e.misspecified or e.inflation > 1) and moving[e.index]
        ]
        if all(kurtosis[i] < 3 + 2.5 * math.sqrt(24 / len(data)) for i in states):
            return None
        rows = stretches(len(data), max(MOST_ENTRIES // len(self.equations) ** 2, 2000))
        part, flat = take(data, rows), as_inputs(model)
        variance = step_variance(flat, part, np.array([e.rounding for e in self.equations]) + 1e-150)[0]
        # Where sigma rests on its floor, the residuals are smaller than it says.
        shown = np.column_stack([e.shape[rows] > (3 * e.varying.floor if e.varying else 0) for e in self.equations])
        return find_tails(track(flat, part, variance), states, shown | (shown.mean(axis=0) < 0.5))


def _times(weight: float, level: str) -> str:
    return level if weight == 1 else f"{weight!r}*{level}" if weight else "0"
