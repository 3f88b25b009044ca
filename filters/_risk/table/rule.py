"""The risk filter for up to three states, which reads a computed table."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, Indices, Tape, Writer, caps, check, domain, progress
from scbf.filters._export.source import Source
from scbf.filters._status import Status
from ..rule import Rule, stored_units
from .export import table_source
from .grid import Grid
from .iteration import WORK, Bellman, over_horizon
from .lookup import StepModel, band_side, q_values, step_model
from .search import Arrays, decide, rate

_NEGLIGIBLE, _NEGLIGIBLE_TO_CHOICES = 1e-4, 1e-16
"""Shares of the allowance. In C a smaller risk is 0, and the allowance pays for that. Choices are ranked by theirs."""


class Tables(NamedTuple):
    barrier: tuple[Grid, Array]
    recovery: tuple[Grid, Array]
    actions: Array
    """The lattice over which the least ``Q`` is taken."""


class TableRule(Rule):
    """Allows the actions whose ``Q`` is within ``allowance`` of the least. It picks the nearest in ``units``."""

    def __init__(
        self, model: Model, problem: Problem, step: StepModel, tables: Tables, allowance: float,
        units: Array | None = None,
    ) -> None:  # fmt: skip
        super().__init__(model, problem)
        where, (self.barrier, self.recovery, self.actions) = domain(problem), tables
        self.step, self.allowance, self.units = step, allowance, where.actions.units if units is None else units
        arrays = Arrays(
            *step.tape, step.factor, *step.channels, np.vstack([where.box, where.closed]), where.input_box,
            np.vstack([self.units, where.input_box / self.units]), self.actions,
            self.barrier[1], self.barrier[0].axes, self.recovery[1], self.recovery[0].axes,
        )  # fmt: skip
        self.arrays = tuple(arrays)

    def decide(self, x: Array, u: Array, status: Status) -> int:
        return decide(self.arrays, self.allowance, x, u, status)

    def rate_choices(self, x: Array, layouts: Array) -> Array:
        return rate(self.arrays, self.allowance, np.ascontiguousarray(x))

    def with_allowance(self, allowance: float) -> "TableRule":
        twin = copy.copy(self)
        twin.allowance = allowance
        return twin

    def q(self, x: Array, actions: Array, table: Array | None = None) -> Array:
        """``Q`` at states (batch, n) for actions (batch or 1, actions, m). It is 1 where a state has failed."""
        grid, table = self.barrier[0], self.barrier[1] if table is None else table
        inside = np.clip(domain(self.problem).wrap(x), *domain(self.problem).box)
        motion, phi = self.step.motions(grid.axes, inside), self.step.phi(inside, actions)
        risks = q_values(table, grid.axes, motion, phi, band_side(self.model, self.step.radius))
        return np.where(domain(self.problem).allowed(x)[:, None], np.minimum(risks, 1.0), 1.0)

    def risks(self, x: Array, u: Array | None) -> Array:
        least: Array = self.q(x, self.actions[None] if u is None else u[:, None], self.risk_map).min(axis=1)
        return least

    @cached_property
    def risk_map(self) -> Array:
        """The barrier omits the residual, and looks past the horizon, so it is not the risk of an episode."""
        bellman = Bellman(self.model, self.problem, self.barrier[0], self.actions, self.step.radius)
        with progress("Computing the risk map"):
            return over_horizon(bellman, int(WORK[self._n] / self.barrier[1].size))

    def steepest(self, x: Array, targets: Indices) -> Array:
        """Toward the action of the lattice with the highest ``Q``."""
        risks, directions = self.q(x, self.actions[None]), domain(self.problem).actions.directions(self.actions)
        return np.where(np.ptp(risks, axis=1, keepdims=True) > 0, directions[risks.argmax(axis=1)], np.nan)

    def tables(self) -> list[tuple[Grid, Array]]:
        """The barrier, in which a negligible risk is 0, and the recovery table."""
        grid, table = self.barrier
        return [(grid, np.where(table < self._negligible(), 0, table)), self.recovery]

    def _negligible(self) -> float:
        return self.allowance * (_NEGLIGIBLE_TO_CHOICES if self.problem.choices else _NEGLIGIBLE)

    def _to_c(self) -> Source:
        allowance = self.allowance - self._negligible()
        return table_source(self.problem, self.step, self.tables(), self.actions, allowance, self.units)

    def to_stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {
            "actions": self.actions,
            "units": self.units,
            "step_factor": self.step.factor,
            **self.step.tape.to_arrays("step"),
            **(self.step.channels.to_arrays("channels") if len(self.step.channels.steps) else {}),
        }
        for name, (grid, table) in (("barrier", self.barrier), ("recovery", self.recovery)):
            arrays |= {name: table.reshape(grid.shape), f"{name}_axes": np.array([grid.first, grid.spacing])}
        return {"radius": self.step.radius, "allowance": self.allowance}, arrays


def restore(model: Model, problem: Problem, settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> TableRule:
    """Kernels check no index, so every shape is checked here. Files before version 3 hold no step."""
    actions = _finite(arrays, "actions").reshape(-1, len(model.inputs))
    if not len(actions) or np.any(actions != np.clip(actions, *domain(problem).input_box)):
        raise ScbfError("Its actions are not within the input limits. Build the filter again.")
    if problem.choices and not np.array_equal(actions, domain(problem).actions.rows):
        raise ScbfError("Its actions are not its problem's choices. Build the filter again.")
    radius, allowance = (check.number(settings[name], name) for name in ("radius", "allowance"))
    if radius < 0 or not 0 <= allowance < 1:
        raise ScbfError("Its radius or allowance is out of range. Build the filter again.")
    tables = Tables(_table(problem, arrays, "barrier"), _table(problem, arrays, "recovery"), actions)
    step = _step(problem, arrays, radius) if "step_factor" in arrays else step_model(model, problem, radius)
    return TableRule(model, problem, step, tables, allowance, stored_units(problem, arrays))


def _table(problem: Problem, arrays: Mapping[str, Any], name: str) -> tuple[Grid, Array]:
    n, table = len(problem.states), _finite(arrays, name)
    first, spacing = _finite(arrays, f"{name}_axes").reshape(2, n)
    if table.ndim != n or n > 3 or min(table.shape) < 2 or spacing.min() <= 0:
        raise ScbfError(f"Its {name} table does not fit {n} states. Build the filter again.")
    check.count(table.size, "The number of grid nodes", most=caps.GRID_NODES)
    return Grid(first, spacing, table.shape, domain(problem).wraps), table.ravel()


def _step(problem: Problem, arrays: Mapping[str, Any], radius: float) -> StepModel:
    n, factor = len(problem.states), _finite(arrays, "step_factor")
    if factor.shape != (n, terms := factor.shape[-1], terms):
        raise ScbfError("Its posterior does not fit its states. Build the filter again.")
    writer = Writer(variables := n + len(problem.inputs))
    channels = writer.finish(writer.variables[n:])
    if "channels_steps" in arrays:
        channels = Tape.from_arrays(arrays, "channels", variables)
    if not len(channels.steps) and len(channels.outputs) != len(problem.inputs):
        raise ScbfError("Its channels do not fit its inputs. Build the filter again.")
    outputs = n * (len(channels.outputs) + 1) * (1 + terms) + n + len(domain(problem).h.outputs)
    return StepModel(Tape.from_arrays(arrays, "step", n, outputs), factor, radius, channels)


def _finite(arrays: Mapping[str, Any], name: str) -> Array:
    return check.finite(check.floats(arrays[name], name), name)
