"""The risk filter past three states: the zeroing condition with a margin on each constraint and closed edge."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, Indices, check, compile_tape, domain, quote, survives, symbols
from scbf.filters._barrier.chain import Chain, Chains, InputNeverReaches, smooth_pieces
from scbf.filters._filter import INFEASIBLE, INTERVENED, Status
from scbf.filters._qp.filter import QPFilter, compile_rows
from ..attackers import against
from ..engine import Rule, input_units
from ..ways import plain_constraints


class Conditions:
    """The conditions ``(A + k_r) ... (A + k_1)(h - margin) >= 0``, derived once for any gains and margins.

    Args:
        guard: A constraint to hold in place of the problem's own, which then only judge failure.
        as_written: Whether to keep the user's spelling of the constraints and units of the inputs, as a zeroing
            barrier and version 1 of the format do.

    Attributes:
        chains: The constraints and edges that an input reaches.
        clearance: A tape of each one's ``h``, and then that of the others, as shares of their spans.
    """

    def __init__(self, model: Model, problem: Problem, guard: str | None = None, as_written: bool = False) -> None:
        self.model, self.problem, self.guard, self.as_written = model, problem, guard, as_written
        self.units = np.ones(len(model.inputs)) if as_written else input_units(problem)
        others = [h for _, h in domain(problem).constraints] if guard else []
        problem = dataclasses.replace(problem, safe=[guard]) if guard else problem
        chains, x = Chains(model, problem), symbols(model.states)
        written = [(text, h) for text, whole in domain(problem).constraints for h in smooth_pieces(whole)]
        walls = [
            (h, f"The constraint {quote(text)}") for text, h in (written if as_written else plain_constraints(problem))
        ]
        for side, i in np.argwhere(domain(problem).closed):
            # An edge that the safe set never touches needs no guard.
            on_edge = np.where(np.arange(len(x)) == i, domain(problem).box[side], chains.samples)
            if problem.is_safe(
                on_edge + (2 * side - 1) * 1e-9 * np.eye(len(x))[i] * np.ptp(domain(problem).box[:, i])
            ).any():
                walls.append((int(1 - 2 * side) * (x[i] - float(domain(problem).box[side, i])), f"The edge of {x[i]}"))
        self.chains: list[Chain] = []
        for h, label in walls:
            try:
                self.chains.append(chains.derive(h, label))
            except InputNeverReaches:
                others.append(h)
        if not self.chains:
            chains.of_problem()  # raises, and names the constraint
        functions = [chain.levels[0] for chain in self.chains] + others
        self.spans = np.maximum(np.quantile(chains.values(functions), 0.95, axis=0), 1e-300)
        self.clearance = compile_tape([h / float(span) for h, span in zip(functions, self.spans, strict=True)], x)
        self.degrees = np.array([chain.degree for chain in self.chains])

        settings = sympy.symarray("#", (len(self.chains), self.degrees.max() + 1))
        rows = []
        for chain, span, (margin, *rates) in zip(self.chains, self.spans, settings, strict=False):
            rates = rates[: chain.degree]
            offset = chain.combine(rates) - sympy.Mul(*rates) * margin * float(span)
            gains = [gain * unit for gain, unit in zip(chain.gains, self.units.tolist(), strict=True)]
            rows.append([entry / (chain.scale if as_written else chain.authority) for entry in (*gains, offset)])
        self.rows = compile_rows(model, rows, list(settings.ravel()))


class MarginRule(QPFilter, Rule):
    """The conditions, filled in. ``settings`` has a row of ``[margin, k_1, ..., k_r]`` for each chain."""

    worth_threads = 150

    def __init__(self, conditions: Conditions, settings: Array) -> None:
        model = conditions.model
        super().__init__(model, conditions.problem, conditions.rows.bind(len(model.states), settings.ravel()))
        self.settings, self.clearances, self.guard = settings, conditions.clearance, conditions.guard
        self.aims, self.as_written, self.units = len(settings), conditions.as_written, conditions.units
        self._limits, self._rescales = self._limits / self.units, bool(self.units.max() > 1)

    def _solve(self, x: Array, u: Array, status: Status) -> int:
        if self._rescales:
            actions, scaled = u.reshape(-1, self._m), u.reshape(-1, self._m) / self.units
            found = super()._solve(x, scaled.ravel(), status)
            changed = status & INTERVENED != 0
            actions[:] = np.clip(
                np.where(changed[:, None], scaled * self.units, actions), *domain(self.problem).input_box
            )
        else:
            found = super()._solve(x, u, status)
        states = x.reshape(-1, self._n)
        inside = survives(self.problem, domain(self.problem).wrap(states)) & domain(self.problem).trusted(states)
        if inside.all():
            return found
        status[~inside] |= INFEASIBLE
        return found | INFEASIBLE

    def clearance(self, x: Array) -> Array:
        return self.clearances(x)

    def dangers(self, x: Array, targets: Indices) -> Array:
        targets = np.where(targets < 0, self.clearances(x)[:, : len(self.settings)].argmin(axis=1), targets)
        return against(self.problem, np.nan_to_num(self._rows_at(x)[np.arange(len(x)), targets, :-1]) / self.units)

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return {"guard": self.guard, "as_written": self.as_written}, {"settings": self.settings}


def restore(model: Model, problem: Problem, settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> MarginRule:
    conditions = Conditions(model, problem, settings["guard"], bool(settings.get("as_written", True)))
    gains = check.floats(arrays["settings"], "settings")
    if gains.shape != (len(conditions.chains), conditions.degrees.max() + 1):
        raise ScbfError("Its gains and margins do not fit its constraints. Build the filter again.")
    return MarginRule(conditions, check.finite(gains, "settings"))
