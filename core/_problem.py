"""What the user knows: names, limits, safe set, start, sample time and horizon."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scbf.core._errors import ScbfError, quote, unknown
from scbf.core._formulas.constraints import Constraints
from scbf.core._formulas.syntax import as_text
from scbf.core._layouts import Layout
from scbf.core._model import Model
from scbf.core._plant.domain import EDGES, Domain
from scbf.core._problem_file import Environment, read_document, read_extras, read_layout
from scbf.core._sample_time import check_step
from scbf.core._support import checks, limits
from scbf.core._support.checks import Flags
from scbf.core._support.storage import PathLike, decoding


@dataclasses.dataclass(frozen=True)
class Problem:
    """A safety problem, in the user's own names and units.

    Args:
        states: ``{name: (low, high)}`` in the order of the state vector. The model is trusted only in this box,
            so a risk filter counts leaving it as failing.
        inputs: ``{name: (low, high)}`` in the order of the action, with its hard limits.
        safe: Inequalities in the states, which must all hold.
        start: A number, or a ``(low, high)`` range, for each state.
        dt: Seconds a step.
        horizon: Steps an episode.
        open_edges: ``{state: "low" | "high" | "both"}``. Beyond an open edge is no riskier than on it.
        periodic: States that wrap around, such as angles. Their ``(low, high)`` is one period.
        disturbances: ``{name: (low, high)}`` for what the world chooses, at any step, within these bounds.
        choices: The only actions, as rows of inputs. Row k is what a ``Discrete`` space's action k means.
        parameters: ``{name: (low, high)}`` for names in ``safe`` whose values come at run time. A value is a number,
            or a vector with an entry for each obstacle. A constraint must hold for every entry.

    Example:
        >>> problem = Problem(states={"v": (0, 25), "z": (9, 50)}, inputs={"u": (-1, 1)}, safe=["z >= 10"],
        ...                   start={"v": 10, "z": 15}, dt=0.1, horizon=300)
        >>> problem.is_safe([[10, 15], [10, 9.5]]).tolist()
        [True, False]
    """

    states: Mapping[str, tuple[float, float]]
    inputs: Mapping[str, tuple[float, float]]
    safe: Sequence[str]
    start: Mapping[str, float | tuple[float, float]]
    dt: float
    horizon: int
    open_edges: Mapping[str, str] = dataclasses.field(default_factory=dict)
    periodic: Sequence[str] = ()
    disturbances: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    choices: Sequence[Sequence[float]] = ()
    parameters: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("states", "inputs", "start", "open_edges", "disturbances", "parameters"):
            if not isinstance(value := getattr(self, name), Mapping):
                raise ScbfError(f"{name} must be a dictionary keyed by name, got {quote(value)}.")
        checks.variables(self.states, self.inputs)
        checks.disturbances(self.disturbances, (*self.states, *self.inputs))
        checks.disturbances(self.parameters, (*self.states, *self.inputs, *self.disturbances), "parameter")
        periodic = checks.listed(self.periodic, "periodic")
        for where, names in (("start", self.start), ("open_edges", self.open_edges), ("periodic", periodic)):
            for name in names:
                if not isinstance(name, str) or name not in self.states:
                    raise unknown("state", name, self.states, f" in {where}")
        for name, edge in self.open_edges.items():
            if not isinstance(edge, str) or edge not in EDGES:
                raise unknown("edge", edge, EDGES, f" for {name}")
        if missing := [name for name in self.states if name not in self.start]:
            raise ScbfError(f"start gives no value for {', '.join(missing)}. Give a number or a range for each state.")
        clean: dict[str, Any] = {
            "states": {name: _limits_of(pair, name) for name, pair in self.states.items()},
            "inputs": {name: _limits_of(pair, name) for name, pair in self.inputs.items()},
            "safe": tuple(as_text(text, "A constraint") for text in checks.listed(self.safe, "safe")),
            "start": {name: _start_of(self.start[name], name) for name in self.states},
            "dt": checks.positive(self.dt, "dt"),
            "horizon": checks.count(self.horizon, "horizon", most=limits.HORIZON),
            "open_edges": dict(self.open_edges),
            "periodic": periodic,
            "disturbances": {name: _limits_of(pair, name) for name, pair in self.disturbances.items()},
            "parameters": {name: _limits_of(pair, name) for name, pair in self.parameters.items()},
        }
        clean["choices"] = _choices_of(self.choices, clean["inputs"])
        for name, value in clean.items():
            object.__setattr__(self, name, value)
        if not 1 <= len(self.safe) <= limits.CONSTRAINTS:
            raise ScbfError(f"safe must hold 1 to {limits.CONSTRAINTS} inequalities, such as 'z >= 10'.")
        self._domain.check_start()

    @classmethod
    def load(cls, path: PathLike) -> "Problem":
        """Read a problem from a TOML file, as docs/formats.md describes it."""
        return read_problem_file(path).problem

    def is_safe(self, x: ArrayLike, parameters: Mapping[str, ArrayLike] | None = None) -> Flags:
        """Whether every constraint holds at states ``x`` of shape (..., n). Returns shape (...).

        ``parameters`` are as for a filter's call, with the states as one batch.
        """
        where, x = self._domain, checks.vectors(x, tuple(self.states), "The state")
        if not self.parameters and parameters is None:
            return where.safe(x)
        flat = where.wrap(x.reshape(-1, x.shape[-1]))
        layouts = where.parameters.read(parameters, len(flat) if x.ndim > 1 else None)
        return where.safe(x) & where.parameters.safe(flat, layouts).reshape(x.shape[:-1])

    @cached_property
    def _constraints(self) -> Constraints:
        others = (*self.inputs, *self.disturbances)
        return Constraints(tuple(self.safe), tuple(self.states), others, None, tuple(self.parameters))

    @cached_property
    def _domain(self) -> Domain:
        return Domain(
            self.states, self.inputs, self._constraints, self.start, self.open_edges, self.periodic, self.disturbances,
            self.choices, self.parameters,
        )  # fmt: skip


def domain(problem: Problem) -> Domain:
    """The problem as arrays and tapes."""
    return problem._domain  # noqa: SLF001


def constraints(problem: Problem) -> Constraints:
    """The safe set as formulas."""
    return problem._constraints  # noqa: SLF001


def restore_problem(fields: Mapping[str, Any], arrays: Mapping[str, Any] | None) -> Problem:
    """With the ``arrays`` of its constraints, no formula is read."""
    problem = Problem.__new__(Problem)
    if arrays is not None:
        others, given = (*fields["inputs"], *fields["disturbances"]), tuple(fields["parameters"])
        names = tuple(fields["safe"]), tuple(fields["states"])
        vars(problem)["_constraints"] = Constraints(*names, others, arrays, given)
    problem.__init__(**fields)  # type: ignore[misc]
    return problem


def with_ranges(problem: Problem, **changes: Any) -> Problem:
    """The same constraints, which are not read again, with other boxes or edges."""
    return restore_problem({**dataclasses.asdict(problem), **changes}, constraints(problem).to_arrays())


def check_pair(model: Model, problem: Problem) -> None:
    """Refuse a model and a problem that do not speak of the same variables in the same order, at like steps."""
    for value, kind in ((model, Model), (problem, Problem)):
        if not isinstance(value, kind):
            raise ScbfError(f"Expected a {kind.__name__}, got {quote(value)}. Pass the model first, then the problem.")
    for what in ("states", "inputs", "disturbances"):
        if (ours := getattr(model, what)) != (theirs := tuple(getattr(problem, what))):
            raise ScbfError(
                f"The model's {what} are ({', '.join(ours) or 'none'}) but the problem's are "
                f"({', '.join(theirs) or 'none'}). Use the same names in the same order."
            )
    where = domain(problem)
    check_step(model, problem.dt, where.start_box.mean(axis=0), where.input_box.mean(axis=0))


@dataclasses.dataclass(frozen=True)
class ProblemFile:
    problem: Problem
    model: Model | None = None
    reward: str | None = None
    basis: tuple[str, ...] | None = None
    policy: Mapping[str, str] | None = None
    environment: Environment | None = None
    layout: Layout = None
    entries: int | None = None


def read_problem_file(path: PathLike) -> ProblemFile:
    with decoding(path, "problem"):
        arguments, extras = read_document(path)
        problem = Problem(**arguments)
        names = tuple(problem.states), tuple(problem.inputs), tuple(problem.disturbances)
        return ProblemFile(problem, **read_extras(extras, *names), **read_layout(extras, domain(problem).parameters))


def _pair(value: Any, what: str) -> tuple[float, float]:
    if not (isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)) or len(value) != 2:
        raise ScbfError(f"{what} must be a pair (low, high), got {quote(value)}.")
    low, high = (checks.number(end, f"Each end of {what[0].lower()}{what[1:]}") for end in value)
    if low > high:
        raise ScbfError(f"{what} is reversed: ({low:g}, {high:g}). Write the low end first.")
    return low, high


def _limits_of(value: object, name: str) -> tuple[float, float]:
    low, high = _pair(value, f"The range of {name}")
    if low == high:
        raise ScbfError(
            f"The range of {name} is empty: both ends are {low:g}. Widen it, or write {name} as a constant."
        )
    return low, high


def _start_of(value: object, name: str) -> float | tuple[float, float]:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return _pair(value, f"The start of {name}")
    return checks.number(value, f"The start of {name}")


def _choices_of(choices: Any, inputs: Mapping[str, tuple[float, float]]) -> tuple[tuple[float, ...], ...]:
    """With one input, plain numbers will do."""
    rows = checks.finite(checks.floats(() if choices is None else choices, "choices"), "choices")
    if rows.shape == (0,):
        return ()
    rows = rows[:, None] if rows.ndim == len(inputs) == 1 else rows
    if rows.shape[1:] != (len(inputs),):
        raise ScbfError(
            f"choices has shape {rows.shape}. Give a row for each action, with a value for each of {', '.join(inputs)}."
        )
    checks.count(len(rows), "The number of choices", least=2, most=limits.CHOICES)
    for (name, (low, high)), column in zip(inputs.items(), rows.T, strict=True):
        if len(outside := np.flatnonzero((column < low) | (column > high))):
            raise ScbfError(
                f"Choice {outside[0]} has {name} = {column[outside[0]]:g}, outside its limits of {low:g} to {high:g}. "
                "Widen those."
            )
    found = tuple(map(tuple, rows.tolist()))
    if repeated := [row for k, row in enumerate(found) if row in found[:k]]:
        raise ScbfError(f"The choice {list(repeated[0])} stands twice. Give each action inputs of its own.")
    return found
