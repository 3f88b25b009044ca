"""The checked arguments of a learning wrapper."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import check, check_pair, domain, quote, storage
from scbf.identification import Transitions
from scbf.identification._internal import NETWORK, drift_basis
from ._exploration.commands import Fallback
from ._inferred import Inferred

_JITTER, _BIAS = 0.05, 0.002
"""The shares by which any step of earlier data, and their mean, may differ from the problem's dt."""


@dataclasses.dataclass
class Options:
    """Those that must fit the problem are checked here."""

    problem: Problem
    risk: float
    fallback: Fallback | None
    basis: Iterable[str] | None
    seed: int | None
    data: Transitions | None
    model: Model | None
    folder: storage.PathLike | None
    inferred: Inferred

    def __post_init__(self) -> None:
        problem, where = self.problem, domain(self.problem)
        if self.basis is not None and not (isinstance(self.basis, str) and self.basis == NETWORK):
            self.basis = self.basis if isinstance(self.basis, str) else check.listed(self.basis, "basis")
            reach = np.hstack([where.box, where.input_box, where.disturbance_box])
            drift_basis(self.basis, where.names, tuple(problem.inputs), {}, reach, tuple(problem.disturbances))
        if self.model is not None:
            check_pair(self.model, problem)
        if self.data is not None:
            _check_data(self.data, problem)


def _check_data(data: Transitions, problem: Problem) -> None:
    if not isinstance(data, Transitions):
        raise ScbfError(f"data must be Transitions, got {quote(data)}. Get them from read_log or collect.")
    ours = tuple(problem.states), tuple(problem.inputs), tuple(problem.disturbances)
    if (theirs := (data.states, data.inputs, data.disturbances)) != ours:
        raise ScbfError(
            f"The data are of ({', '.join(sum(theirs, ()))}) but the problem of ({', '.join(sum(ours, ()))}). "
            "Use the same names in the same order."
        )
    errors = data.dt / problem.dt - 1
    if np.abs(errors).max(initial=0) > _JITTER or abs(errors.sum()) > _BIAS * len(data):
        raise ScbfError(
            f"The data's steps last {data.dt.min():g} to {data.dt.max():g} s, but the problem's "
            f"{problem.dt:g} s. Pass model=identify(data) in their place."
        )
