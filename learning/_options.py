"""The checked arguments of a learning wrapper."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import check, check_pair, domain, quote, storage
from scbf.identification import Transitions
from scbf.identification._internal import drift_basis
from ._exploration.explorer import Fallback


@dataclasses.dataclass
class Options:
    """A mistake is reported here, before the plant has moved."""

    problem: Problem
    risk: float
    fallback: Fallback | None
    basis: Iterable[str] | None
    seed: int | None
    data: Transitions | None
    model: Model | None
    folder: storage.PathLike | None

    def __post_init__(self) -> None:
        if not isinstance(problem := self.problem, Problem):
            raise ScbfError(f"problem must be a Problem, which says what is safe, got {quote(problem)}.")
        where, names = domain(problem), (tuple(problem.states), tuple(problem.inputs), tuple(problem.disturbances))
        where.check_open_edges()
        self.risk = check.probability(self.risk, "risk")
        if not (self.fallback is None or callable(self.fallback)):
            raise ScbfError(f"fallback must be a function from a state to an action, got {quote(self.fallback)}.")
        if self.basis is not None:
            self.basis = self.basis if isinstance(self.basis, str) else check.listed(self.basis, "basis")
            reach = [where.box, where.input_box, where.disturbance_box]
            drift_basis(self.basis, *names[:2], {}, np.hstack(reach), names[2])
        if self.model is not None:
            check_pair(self.model, problem)
        if (data := self.data) is not None:
            if not isinstance(data, Transitions):
                raise ScbfError(f"data must be Transitions, got {quote(data)}. Get them from read_log or collect.")
            if (theirs := (data.states, data.inputs, data.disturbances)) != names:
                raise ScbfError(
                    f"The data are of ({', '.join(sum(theirs, ()))}) but the problem of ({', '.join(sum(names, ()))}). "
                    "Use the same names in the same order."
                )
            if np.abs(errors := data.dt / problem.dt - 1).max(initial=0) > 0.05 or abs(errors.sum()) > 0.002 * len(
                data
            ):
                raise ScbfError(
                    f"The data's steps last {data.dt.min():g} to {data.dt.max():g} s, but the problem's "
                    f"{problem.dt:g} s. Pass model=identify(data) in their place."
                )
