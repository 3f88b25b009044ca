"""What the user knows: names, limits, safe set, start, sample time and horizon."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from scbf.core import _checks, _limits
from scbf.core._checks import Array, Flags
from scbf.core._errors import ScbfError, quote, unknown
from scbf.core._expressions import Expr, as_text, parse_constraint, symbols
from scbf.core._storage import PathLike
from scbf.core._tape import Tape, compile_tape

_EDGES = {"low": (True, False), "high": (False, True), "both": (True, True)}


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

    def __post_init__(self) -> None:
        for name in ("states", "inputs", "start", "open_edges"):
            if not isinstance(value := getattr(self, name), Mapping):
                raise ScbfError(f"{name} must be a dictionary keyed by name, got {quote(value)}.")
        _checks.variables(self.states, self.inputs)
        periodic = _checks.listed(self.periodic, "periodic")
        for where, names in (("start", self.start), ("open_edges", self.open_edges), ("periodic", periodic)):
            for name in names:
                if not isinstance(name, str) or name not in self.states:
                    raise unknown("state", name, self.states, f" in {where}")
        for name, edge in self.open_edges.items():
            if not isinstance(edge, str) or edge not in _EDGES:
                raise unknown("edge", edge, _EDGES, f" for {name}")
        if missing := [name for name in self.states if name not in self.start]:
            raise ScbfError(f"start gives no value for {', '.join(missing)}. Give a number or a range for each state.")
        clean = {
            "states": {name: _limits_of(pair, name) for name, pair in self.states.items()},
            "inputs": {name: _limits_of(pair, name) for name, pair in self.inputs.items()},
            "safe": tuple(as_text(text, "A constraint") for text in _checks.listed(self.safe, "safe")),
            "start": {name: _start_of(self.start[name], name) for name in self.states},
            "dt": _checks.positive(self.dt, "dt"),
            "horizon": _checks.count(self.horizon, "horizon", most=_limits.HORIZON),
            "open_edges": dict(self.open_edges),
            "periodic": periodic,
        }
        for name, value in clean.items():
            object.__setattr__(self, name, value)
        if not 1 <= len(self.safe) <= _limits.CONSTRAINTS:
            raise ScbfError(f"safe must hold 1 to {_limits.CONSTRAINTS} inequalities, such as 'z >= 10'.")
        self._check_start()

    @classmethod
    def load(cls, path: PathLike) -> "Problem":
        """Read a problem from a TOML file, as docs/formats.md describes it."""
        from scbf.core._problem_file import read_problem_file

        return read_problem_file(path).problem

    def is_safe(self, x: ArrayLike) -> Flags:
        """Whether every constraint holds at states ``x`` of shape (..., n). Returns shape (...)."""
        safe: Any = (self._h(self._wrap(_checks.vectors(x, tuple(self.states), "The state"))) >= 0).all(axis=-1)
        return cast(Flags, safe)

    @cached_property
    def _constraints(self) -> list[tuple[str, Expr]]:
        """Each function ``h``, after the text that it came from."""
        constraints = [(text, h) for text in self.safe for h in parse_constraint(text, (*self.states, *self.inputs))]
        for text, h in constraints:
            if h.has(*symbols(tuple(self.inputs))) or not h.free_symbols:
                raise ScbfError(
                    f"The constraint {quote(text)} must depend on states, and on states alone. "
                    "Limits on an input go in inputs."
                )
        return constraints

    @cached_property
    def _h(self) -> Tape:
        return compile_tape([h for _, h in self._constraints], symbols(tuple(self.states)))

    @cached_property
    def _box(self) -> Array:
        """Lows and highs of the states, shape (2, n)."""
        return np.array(list(self.states.values())).T.copy()

    @cached_property
    def _input_box(self) -> Array:
        """Lows and highs of the inputs, shape (2, m)."""
        return np.array(list(self.inputs.values())).T.copy()

    @cached_property
    def _start_box(self) -> Array:
        return np.array([np.broadcast_to(value, 2) for value in self.start.values()]).T.copy()

    @cached_property
    def _wraps(self) -> Flags:
        return np.array([name in self.periodic for name in self.states])

    @cached_property
    def _closed(self) -> Flags:
        """Which edges of the box it is a failure to cross, shape (2, n)."""
        opened = np.array([_EDGES.get(self.open_edges.get(name, ""), (False, False)) for name in self.states]).T
        closed: Flags = ~opened & ~self._wraps
        return closed

    def _wrap(self, x: Array) -> Array:
        """States with each periodic one brought into its range."""
        if not self.periodic:
            return x
        low, high = self._box
        return np.where(self._wraps & ((x < low) | (x > high)), low + (x - low) % (high - low), x)

    def _trusted(self, x: Array) -> Flags:
        """Whether states are beyond no closed edge."""
        beyond = ((x < self._box[0]) & self._closed[0]) | ((x > self._box[1]) & self._closed[1])
        trusted: Flags = ~beyond.any(axis=-1)
        return trusted

    def _draw_starts(self, rng: np.random.Generator, count: int) -> Array:
        return draw_in(self._start_box, rng, count)

    def _draw_safe(self, rng: np.random.Generator, count: int) -> Array:
        """States spread evenly over the safe part of the box, or around the start if that part is tiny."""
        found = np.empty((0, len(self.states)))
        for shrink in np.r_[np.ones(8), 0.7 ** np.arange(1, 60), 0.0]:
            starts = self._draw_starts(rng, 2 * count)
            x = starts + shrink * (draw_in(self._box, rng, len(starts)) - starts)
            found = np.concatenate([found, x[self.is_safe(x)]])
            if len(found) >= count:
                break
        return found[:count]

    @cached_property
    def _start_points(self) -> Array:
        """Points that stand for every start: the corners of its range, and a spread inside."""
        low, high = self._start_box
        sides = [sorted({a, b}) for a, b in zip(low, high, strict=True)]
        corners = np.array(list(itertools.islice(itertools.product(*sides), 1024)))
        return corners if len(corners) == 1 else np.vstack([corners, self._draw_starts(np.random.default_rng(0), 2048)])

    def _describe(self, x: Array) -> str:
        return ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.states, x, strict=True))

    def _check_start(self) -> None:
        points = self._wrap(self._start_points)
        if len(broken := np.argwhere(~(self._h(points) >= 0))):
            point, constraint = broken[0]
            raise ScbfError(
                f"The start ({self._describe(points[point])}) is outside the safe set: it breaks "
                f"{quote(self._constraints[constraint][0])}. Move the start, or change the constraint."
            )
        if not (trusted := self._trusted(points)).all():
            raise ScbfError(
                f"The start ({self._describe(points[~trusted][0])}) is outside the box in states. "
                "Move the start, or widen the box."
            )

    def _to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


def draw_in(box: Array, rng: np.random.Generator, count: int) -> Array:
    """Points spread evenly over a box of shape (2, size)."""
    return rng.uniform(box[0], box[1], (count, box.shape[1]))


def _pair(value: Any, what: str) -> tuple[float, float]:
    if not (isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)) or len(value) != 2:
        raise ScbfError(f"{what} must be a pair (low, high), got {quote(value)}.")
    low, high = (_checks.number(end, f"Each end of {what[0].lower()}{what[1:]}") for end in value)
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
    return _checks.number(value, f"The start of {name}")
