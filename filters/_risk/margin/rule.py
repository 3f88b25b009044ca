"""The risk filter past three states: the zeroing condition with a margin on each constraint and closed edge."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, Flags, Indices, check, domain, survives
from scbf.filters._export.source import Source
from scbf.filters._qp.export import conditions_source
from scbf.filters._qp.filter import QPFilter
from scbf.filters._status import INFEASIBLE, INTERVENED, Status
from ..rule import Rule
from .conditions import Conditions


def derive_conditions(
    model: Model, problem: Problem, ellipsoid: str | None = None, as_written: bool = False
) -> Conditions:
    """From the model's formulas.

    Args:
        ellipsoid: A constraint to hold in place of the problem's own, which then only judge failure.
        as_written: Whether to keep the user's spelling of the constraints and units of the inputs, as a zeroing
            barrier and version 1 of the format do.
    """
    from .derivation import derive

    return derive(model, problem, ellipsoid, as_written)


class MarginRule(QPFilter, Rule):
    """The conditions, with their settings filled in."""

    worth_threads = 150

    def __init__(self, model: Model, problem: Problem, conditions: Conditions, settings: Array) -> None:
        super().__init__(model, problem, conditions.rows.bind(len(model.states), settings.ravel()))
        self.conditions, self.settings, self.targets, self.units = conditions, settings, len(settings), conditions.units
        self._limits, self._rescales = self._limits / self.units, bool(self.units.max() > 1)

    def decide(self, x: Array, u: Array, status: Status) -> int:
        if self._rescales:
            actions, scaled = u.reshape(-1, self._m), u.reshape(-1, self._m) / self.units
            found = super()._solve(x, scaled.ravel(), status)
            changed = status & INTERVENED != 0
            actions[:] = np.clip(
                np.where(changed[:, None], scaled * self.units, actions), *domain(self.problem).input_box
            )
        else:
            found = super()._solve(x, u, status)
        inside = self._is_inside(x.reshape(-1, self._n))
        if inside.all():
            return found
        status[~inside] |= INFEASIBLE
        return found | INFEASIBLE

    def rate_choices(self, x: Array, layouts: Array) -> Array:
        ratings, outside = self._rate(self._actions.rows / self.units, x, layouts), ~self._is_inside(x)
        ratings[outside] -= ratings[outside].max(axis=1, keepdims=True) + 1  # none is allowed, and their order stays
        return ratings

    _solve, _rate_choices = decide, rate_choices

    def _to_c(self) -> Source:
        return conditions_source(self.problem, self._rows, self._tape[-1], self._m, self.units, judges=True)

    def _is_inside(self, x: Array) -> Flags:
        return survives(self.problem, domain(self.problem).wrap(x)) & domain(self.problem).trusted(x)

    def clearance(self, x: Array) -> Array:
        return self.conditions.clearance(x)

    def steepest(self, x: Array, targets: Indices) -> Array:
        targets = np.where(targets < 0, self.conditions.clearance(x)[:, : len(self.settings)].argmin(axis=1), targets)
        normals = np.nan_to_num(self._rows_at(x)[np.arange(len(x)), targets, :-1])
        effects = normals / self.units * domain(self.problem).actions.half
        worst: Array = -effects / np.maximum(np.abs(effects).max(axis=-1, keepdims=True), 1e-300)
        return worst

    def to_stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return {}, {"settings": self.settings, **self.conditions.to_arrays()}


def restore(model: Model, problem: Problem, settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> MarginRule:
    """Files before version 3 hold no conditions, but what they were derived from."""
    if "degrees" in arrays:
        conditions = Conditions.from_arrays(arrays, problem)
    else:
        conditions = derive_conditions(model, problem, settings["guard"], bool(settings.get("as_written", True)))
    gains = check.floats(arrays["settings"], "settings")
    if gains.shape != (len(conditions.degrees), conditions.degrees.max() + 1):
        raise ScbfError("Its gains and margins do not fit its constraints. Build the filter again.")
    return MarginRule(model, problem, conditions, check.finite(gains, "settings"))
