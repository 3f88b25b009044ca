"""A filter whose conditions are affine in the input, and so a quadratic program."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from scbf.core import Model, Problem, ScbfWarning
from scbf.core._internal import Array, Indices, Tape, compile_tape, domain
from .._filter import Filter
from .._status import BAD_STATE, INFEASIBLE, INTERVENED, UNSOLVED, Status
from .active_set import solve_general, violate_least
from .backend import NO_SOLUTION, check_solver, solve_with
from .closed_form import solve_simple

Row = Sequence[Any]
"""``[a_1, ..., a_m, b]``, which stands for ``a . u + b >= 0``."""
_INEXACT = 1e-2
"""A back end that misses by less than this share of an input's range has only stopped early."""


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
        proposals = u.copy() if self._solver else u
        hard = np.flatnonzero(status & UNSOLVED) if self._solver else None
        found = solve_general(steps, registers, outputs, self._limits, self._width, x, u, status)
        if self._solver and hard is not None:
            # Back ends complain of a problem without a solution, so they get only those that have one.
            self._ask(self._solver, x, proposals, u, hard[status[hard] & (INFEASIBLE | UNSOLVED) == 0])
        return self._rescue(x, u, status) if found & UNSOLVED else found

    def _variables(self, x: Array) -> Array:
        """What the tape takes, ``_width`` numbers for each of the flat states."""
        if self.problem.periodic and np.isfinite(x).all():
            return domain(self.problem).wrap(x.reshape(-1, self._n)).ravel()
        return x

    def _rows_at(self, x: Array) -> Array:
        """Shape (batch, rows, variables + 1)."""
        return self._rows(x).reshape(len(x), -1, self._limits.shape[1] + 1)

    def _problems(self, x: Array, u: Array, indices: Indices) -> Iterator[tuple[int, Array, Array]]:
        """The index, the rows and the proposal of some entries, all finite."""
        if not len(indices):
            return
        proposals, (low, high) = u.reshape(-1, self._m), self._limits[:, : self._m]
        for i, rows in zip(indices, self._rows_at(x.reshape(-1, self._width)[indices]), strict=True):
            rows[~np.isfinite(rows).all(axis=1)] = 0.0
            proposal = np.zeros(self._limits.shape[1])
            proposal[: self._m] = np.where(
                np.isfinite(proposals[i]), proposals[i], np.clip(np.nan_to_num(proposals[i]), low, high)
            )
            yield i, rows, proposal

    def _ask(self, solver: str, x: Array, proposals: Array, u: Array, indices: Indices) -> None:
        """Put a back end's verified answers in place of the built-in ones, and tell of any that is plainly wrong."""
        actions, slack = u.reshape(-1, self._m), _INEXACT * np.ptp(self._limits[:, : self._m], axis=0)
        for i, rows, proposal in self._problems(x, proposals, indices):
            action, fault = solve_with(solver, rows, self._limits, proposal)
            if action is not None and not fault:
                actions[i] = action[: self._m]
            elif action is None or np.any(np.abs(action[: self._m] - actions[i]) > slack):
                _warn(solver, fault, "The built-in method's action is applied.")

    def _rescue(self, x: Array, u: Array, status: Status) -> int:
        """Give daqp what the built-in method left. If that fails too, the step is infeasible and gets a best effort."""
        actions = u.reshape(-1, self._m)
        for i, rows, proposal in self._problems(x, u, np.flatnonzero(status & UNSOLVED)):
            action, fault = solve_with("daqp", rows, self._limits, proposal)
            if action is None or fault:
                if fault != NO_SOLUTION:
                    _warn("daqp", fault, "The step counts as infeasible.")
                action = violate_least(rows, self._limits, proposal, self._m)
                status[i] |= INFEASIBLE
            status[i] ^= UNSOLVED | (INTERVENED if np.any(actions[i] != action[: self._m]) else 0)
            actions[i] = action[: self._m]
        return int(np.bitwise_or.reduce(status))


def _warn(solver: str, fault: str, outcome: str) -> None:
    warnings.warn(f"The QP solver {solver} {fault}. {outcome}", ScbfWarning, stacklevel=1)


def compile_rows(model: Model, rows: Sequence[Row], parameters: Sequence[Any] = ()) -> Tape:
    """A tape of the rows' entries, in the states and then any parameters."""
    return compile_tape([entry for row in rows for entry in row], [*model.states, *parameters])
