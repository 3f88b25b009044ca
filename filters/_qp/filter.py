"""A filter whose conditions are affine in the input, and so a quadratic program."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from scbf.core import Model, Problem, ScbfWarning
from scbf.core._internal import Array, Flags, Indices, Tape, compile_tape, domain
from .._export.source import Source
from .._filter import Filter
from .._status import BAD_STATE, INFEASIBLE, INTERVENED, UNSOLVED, Status
from .active_set import solve_general, violate_least
from .backend import NO_SOLUTION, check_solver, solve_with
from .closed_form import solve_simple
from .export import conditions_source
from .rows import rate_choices, rows_at

Row = Sequence[Any]
"""``[a_1, ..., a_m, b]``, which stands for ``a . u + b >= 0``."""
_INEXACT = 1e-2
"""A back end that misses by less than this share of an input's range has only stopped early."""
_NO_ENTRIES = np.empty((1, 0, 0))


class QPFilter(Filter):
    """Applies the action nearest the proposal that meets every row of a tape.

    Args:
        rows: From :func:`compile_rows`.
        slack: Whether the last row has a slack, which is one more variable after the inputs.
        solver: The qpsolvers back end for what has no closed form, or ``None`` for the built-in method.
        uses: Which parameters each of the first rows needs. Those stand once for each entry that has them.
    """

    def __init__(
        self, model: Model, problem: Problem, rows: Tape, slack: bool = False, solver: str | None = None,
        uses: Sequence[Flags] = (),
    ) -> None:  # fmt: skip
        super().__init__(model, problem)
        self._rows, self._width, size = rows, self._n, len(problem.parameters)
        early, late = rows.split(self._n, self._n + size) if size else (rows.steps, rows.steps[:0])
        self._tape = early, late, rows.registers, rows.outputs, np.array(uses, bool).reshape(len(uses), size)
        self._limits = (
            np.hstack([domain(problem).input_box, [[-np.inf], [np.inf]]]) if slack else domain(problem).input_box
        )
        self._solver = None if solver is None else check_solver(solver)

    def _solve(self, x: Array, u: Array, status: Status) -> int:
        x, (steps, registers, outputs) = self._variables(x), self._rows
        found = solve_simple(steps, registers, outputs, self._limits, self._width, x, u, status)
        return found if found < UNSOLVED or found & BAD_STATE else self._solve_rest(x, u, _NO_ENTRIES, status)

    def _solve_among(self, x: Array, u: Array, layouts: Array, status: Status) -> int:
        x = self._variables(x)
        status.fill(UNSOLVED)
        if self._solver:
            solve_general(*self._tape, self._limits, self._width, x, u, layouts, status, False)
        return self._solve_rest(x, u, layouts, status)

    def _rate_choices(self, x: Array, layouts: Array) -> Array:
        return self._rate(self._actions.rows, x, layouts)

    def _to_c(self) -> Source:
        return conditions_source(self.problem, self._rows, self._tape[-1], self._limits.shape[1])

    def _rate(self, choices: Array, x: Array, layouts: Array) -> Array:
        return rate_choices(*self._tape, choices, self._variables(x.ravel()).reshape(-1, self._width), layouts)

    def _solve_rest(self, x: Array, u: Array, layouts: Array, status: Status) -> int:
        """Those that are marked ``UNSOLVED``."""
        proposals = u.copy() if self._solver else u
        hard = np.flatnonzero(status & UNSOLVED) if self._solver else None
        found = solve_general(*self._tape, self._limits, self._width, x, u, layouts, status, True)
        if self._solver and hard is not None:
            # Back ends complain of a problem without a solution, so they get only those that have one.
            self._ask(self._solver, x, proposals, u, layouts, hard[status[hard] & (INFEASIBLE | UNSOLVED) == 0])
        return self._rescue(x, u, layouts, status) if found & UNSOLVED else found

    def _variables(self, x: Array) -> Array:
        """What the tape takes, ``_width`` numbers for each of the flat states."""
        if self.problem.periodic and np.isfinite(x).all():
            return domain(self.problem).wrap(x.reshape(-1, self._n)).ravel()
        return x

    def _rows_at(self, x: Array) -> Array:
        """Shape (batch, rows, variables + 1), for a problem without parameters."""
        return self._rows(x).reshape(len(x), -1, self._limits.shape[1] + 1)

    def _problems(self, x: Array, u: Array, layouts: Array, indices: Indices) -> Iterator[tuple[int, Array, Array]]:
        """The index, the rows and the proposal at some states, all finite."""
        proposals, (low, high) = u.reshape(-1, self._m), self._limits[:, : self._m]
        for i in indices:
            proposal, state = np.zeros(self._limits.shape[1]), x.reshape(-1, self._width)[i]
            rows, _ = rows_at(*self._tape, len(proposal), state, layouts[i if layouts.size else 0])
            proposal[: self._m] = np.where(
                np.isfinite(proposals[i]), proposals[i], np.clip(np.nan_to_num(proposals[i]), low, high)
            )
            yield i, rows, proposal

    def _ask(self, solver: str, x: Array, proposals: Array, u: Array, layouts: Array, indices: Indices) -> None:
        """Put a back end's verified answers in place of the built-in ones, and tell of any that is plainly wrong."""
        actions, slack = u.reshape(-1, self._m), _INEXACT * np.ptp(self._limits[:, : self._m], axis=0)
        for i, rows, proposal in self._problems(x, proposals, layouts, indices):
            action, fault = solve_with(solver, rows, self._limits, proposal)
            if action is not None and not fault:
                actions[i] = action[: self._m]
            elif action is None or np.any(np.abs(action[: self._m] - actions[i]) > slack):
                _warn(solver, fault, "The built-in method's action is applied.")

    def _rescue(self, x: Array, u: Array, layouts: Array, status: Status) -> int:
        """Give daqp what the built-in method left. If that fails too, the step is infeasible and gets a best effort."""
        actions = u.reshape(-1, self._m)
        for i, rows, proposal in self._problems(x, u, layouts, np.flatnonzero(status & UNSOLVED)):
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
