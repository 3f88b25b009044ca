"""A filter whose conditions are affine in the input, and so a quadratic program."""

from collections.abc import Sequence

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Expr, Tape, compile_tape, domain
from .._filter import BAD_STATE, INFEASIBLE, INTERVENED, UNSOLVED, Filter, Status
from .active_set import solve_general, violate_least
from .backend import check_solver, solve_with
from .closed_form import solve_simple

Row = Sequence[Expr]
"""``[a_1, ..., a_m, b]``, which stands for ``a . u + b >= 0``."""


class QPFilter(Filter):
    """Applies the action nearest the proposal that meets every row of a tape.

    Args:
        rows: From :func:`compile_rows`.
        slack: Whether the last row has a slack, which is one more variable after the inputs.
        solver: The qpsolvers back end for what has no closed form, or ``None`` for the built-in method.
    """

    def __init__(
        self, model: Model, problem: Problem, rows: Tape, slack: bool = False, solver: str | None = None
    ) -> None:
        super().__init__(model, problem)
        self._rows, self._width = rows, self._n
        self._limits = (
            np.hstack([domain(problem).input_box, [[-np.inf], [np.inf]]]) if slack else domain(problem).input_box
        )
        self._solver = None if solver is None else check_solver(solver)

    def _solve(self, x: Array, u: Array, status: Status) -> int:
        x, (steps, registers, outputs) = self._variables(x), self._rows
        found = solve_simple(steps, registers, outputs, self._limits, self._width, x, u, status)
        if found < UNSOLVED or found & BAD_STATE:
            return found
        if self._solver is not None:
            self._ask(self._solver, x, u, status, insist=False)
        found = solve_general(steps, registers, outputs, self._limits, self._width, x, u, status)
        return self._ask("daqp", x, u, status, insist=True) if found & UNSOLVED else found

    def _variables(self, x: Array) -> Array:
        """What the tape takes, ``_width`` numbers for each of the flat states."""
        if self.problem.periodic and np.isfinite(x).all():
            return domain(self.problem).wrap(x.reshape(-1, self._n)).ravel()
        return x

    def _rows_at(self, x: Array) -> Array:
        """Shape (batch, rows, variables + 1)."""
        return self._rows(x).reshape(len(x), -1, self._limits.shape[1] + 1)

    def _ask(self, solver: str, x: Array, u: Array, status: Status, insist: bool) -> int:
        """Give the unsolved entries to a back end. With ``insist``, one that it fails on gets a best effort."""
        indices, actions = np.flatnonzero(status & UNSOLVED), u.reshape(-1, self._m)
        low, high = self._limits[:, : self._m]
        for i, rows in zip(indices, self._rows_at(x.reshape(-1, self._width)[indices]), strict=True):
            rows[~np.isfinite(rows).all(axis=1)] = 0.0
            proposal = np.zeros(self._limits.shape[1])
            proposal[: self._m] = np.where(
                np.isfinite(actions[i]), actions[i], np.clip(np.nan_to_num(actions[i]), low, high)
            )
            action = solve_with(solver, rows, self._limits, proposal)
            if action is None and insist:
                action = violate_least(rows, self._limits, proposal, self._m)
                status[i] |= INFEASIBLE
            if action is not None:
                status[i] ^= UNSOLVED | (INTERVENED if np.any(actions[i] != action[: self._m]) else 0)
                actions[i] = action[: self._m]
        return int(np.bitwise_or.reduce(status))


def compile_rows(model: Model, rows: Sequence[Row], parameters: Sequence[Expr] = ()) -> Tape:
    """A tape of the rows' entries, in the states and then any parameters."""
    return compile_tape([entry for row in rows for entry in row], [*model.states, *parameters])
