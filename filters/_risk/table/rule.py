"""The risk filter for up to three states, which reads a computed table."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, Indices, caps, check, domain, progress
from scbf.filters._filter import Status
from ..engine import Rule, stored_units
from .grid import Grid
from .iteration import WORK, Bellman, over_horizon
from .lookup import band_side, compile_dynamics, motions, q_values
from .search import search


class TableRule(Rule):
    """Allows the actions whose ``Q`` is within ``allowance`` of the least. It picks the nearest in ``units``."""

    def __init__(
        self,
        model: Model,
        problem: Problem,
        barrier: tuple[Grid, Array],
        recovery: tuple[Grid, Array],
        actions: Array,
        radius: float,
        allowance: float,
        units: Array,
    ) -> None:
        super().__init__(model, problem)
        self.barrier, self.recovery, self.actions = barrier, recovery, actions
        self.radius, self.allowance, self.units = radius, allowance, units
        where = domain(problem)
        self.dynamics = compile_dynamics(model, problem, radius, [h for _, h in where.constraints])
        self.arguments = (
            *self.dynamics.tape, self.dynamics.factor, np.vstack([where.box, where.closed]), where.input_box,
            np.vstack([units, where.input_box / units]), actions, barrier[1], barrier[0].axes, recovery[1],
            recovery[0].axes,
        )  # fmt: skip

    def _solve(self, x: Array, u: Array, status: Status) -> int:
        return search(*self.arguments, self.allowance, x, u, status)

    def q(self, x: Array, actions: Array, table: Array | None = None) -> Array:
        """``Q`` at states (batch, n) for actions (batch or 1, actions, m). It is 1 where a state has failed."""
        grid, table = self.barrier[0], self.barrier[1] if table is None else table
        inside = np.clip(domain(self.problem).wrap(x), *domain(self.problem).box)
        motion = motions(*self.dynamics.tape, self.dynamics.factor, grid.axes, inside, self._m)
        risks = q_values(table, grid.axes, motion, np.array(actions, order="C"), band_side(self.model, self.radius))
        return np.where(domain(self.problem).allowed(x)[:, None], np.minimum(risks, 1.0), 1.0)

    def risks(self, x: Array, u: Array | None) -> Array:
        least: Array = self.q(x, self.actions[None] if u is None else u[:, None], self.risk_map).min(axis=1)
        return least

    @cached_property
    def risk_map(self) -> Array:
        """The barrier leaves out the leak, and looks past the horizon, so it is not itself the risk of an episode."""
        bellman = Bellman(self.model, self.problem, self.barrier[0], self.actions, self.radius)
        with progress("Computing the risk map"):
            return over_horizon(bellman, int(WORK[self._n] / self.barrier[1].size))

    def dangers(self, x: Array, targets: Indices) -> Array:
        """Toward the action of the lattice with the highest ``Q``."""
        risks, (low, high) = self.q(x, self.actions[None]), domain(self.problem).input_box
        directions = (2 * self.actions - low - high) / (high - low)
        return np.where(np.ptp(risks, axis=1, keepdims=True) > 0, directions[risks.argmax(axis=1)], np.nan)

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {"actions": self.actions, "units": self.units}
        for name, (grid, table) in (("barrier", self.barrier), ("recovery", self.recovery)):
            arrays |= {name: table.reshape(grid.shape), f"{name}_axes": np.array([grid.first, grid.spacing])}
        return {"radius": self.radius, "allowance": self.allowance}, arrays


def restore(model: Model, problem: Problem, settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> TableRule:
    """Kernels check no index, so every shape is checked here."""
    n = len(model.states)
    arrays = {name: check.finite(check.floats(array, name), name) for name, array in arrays.items()}
    tables = []
    for name in ("barrier", "recovery"):
        table, (first, spacing) = arrays[name], arrays[f"{name}_axes"].reshape(2, n)
        if table.ndim != n or n > 3 or min(table.shape) < 2 or spacing.min() <= 0:
            raise ScbfError(f"Its {name} table does not fit {n} states. Build the filter again.")
        check.count(table.size, "The number of grid nodes", most=caps.GRID_NODES)
        tables.append((Grid(first, spacing, table.shape, domain(problem).wraps), table.ravel()))
    actions = arrays["actions"].reshape(-1, len(model.inputs))
    if not len(actions) or np.any(actions != np.clip(actions, *domain(problem).input_box)):
        raise ScbfError("Its actions are not within the input limits. Build the filter again.")
    radius, allowance = (check.number(settings[name], name) for name in ("radius", "allowance"))
    if radius < 0 or not 0 <= allowance < 1:
        raise ScbfError("Its radius or allowance is out of range. Build the filter again.")
    return TableRule(model, problem, tables[0], tables[1], actions, radius, allowance, stored_units(problem, arrays))
