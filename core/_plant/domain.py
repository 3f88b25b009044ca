"""A problem as arrays and tapes: where states may be, and where they start."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from scbf.core._errors import ScbfError, quote
from scbf.core._formulas.expressions import parse_constraint, symbols
from scbf.core._support.checks import Array, Flags
from scbf.core._tape.tape import compile_tape

EDGES = {"low": (True, False), "high": (False, True), "both": (True, True)}


class Domain:
    """Each box has a row of lows and a row of highs. States have the shape (..., n).

    Attributes:
        constraints: Each function ``h``, after the text that it came from. ``h`` is their tape.
        disturbance_box: Shape (2, k), where k may be 0.
        wraps: Which states are periodic.
        closed: Which edges of ``box`` it is a failure to cross.
        start_points: They stand for every start: the corners of its range, and a spread inside.
    """

    def __init__(
        self, states: Mapping[str, Any], inputs: Mapping[str, Any], safe: Sequence[str],
        start: Mapping[str, Any], open_edges: Mapping[str, str], periodic: Sequence[str],
        disturbances: Mapping[str, Any],
    ) -> None:  # fmt: skip
        self.names, self.periodic = tuple(states), bool(periodic)
        others = (*inputs, *disturbances)
        self.constraints = [(text, h) for text in safe for h in parse_constraint(text, (*states, *others))]
        for text, h in self.constraints:
            if h.has(*symbols(others)) or not h.free_symbols:
                raise ScbfError(
                    f"The constraint {quote(text)} must depend on states, and on states alone. "
                    "Limits on an input go in inputs, and those on a disturbance in disturbances."
                )
        self.h = compile_tape([h for _, h in self.constraints], self.names)
        self.box, self.input_box, self.start_box = map(_box, (states, inputs, start))
        self.disturbance_box = _box(disturbances)
        self.wraps: Flags = np.array([name in periodic for name in states])
        opened = np.array([EDGES.get(open_edges.get(name, ""), (False, False)) for name in states]).T
        self.closed: Flags = ~opened & ~self.wraps
        corners = list(itertools.islice(itertools.product(*map(np.unique, self.start_box.T)), 1024))
        inside = draw_in(self.start_box, np.random.default_rng(0), 2048 * (len(corners) > 1))
        self.start_points = self.wrap(np.vstack([corners, inside]))

    def wrap(self, x: Array) -> Array:
        """States with each periodic one brought into its range."""
        if not self.periodic:
            return x
        low, high = self.box
        return np.where(self.wraps & ((x < low) | (x > high)), low + (x - low) % (high - low), x)

    def safe(self, x: Array) -> Flags:
        """Whether every constraint holds."""
        safe: Any = (self.h(self.wrap(x)) >= 0).all(axis=-1)
        return safe  # type: ignore[no-any-return]

    def trusted(self, x: Array) -> Flags:
        """Whether states are beyond no closed edge."""
        trusted: Flags = ~(((x < self.box[0]) & self.closed[0]) | ((x > self.box[1]) & self.closed[1])).any(axis=-1)
        return trusted

    def allowed(self, x: Array) -> Flags:
        return self.safe(x) & self.trusted(x)

    def draw_starts(self, rng: np.random.Generator, count: int) -> Array:
        return self.wrap(draw_in(self.start_box, rng, count))

    def draw_safe(self, rng: np.random.Generator, count: int) -> Array:
        """States spread evenly over the safe part of the box, or around the start if that part is tiny."""
        found = np.empty((0, len(self.names)))
        for shrink in np.r_[np.ones(8), 0.7 ** np.arange(1, 60), 0.0]:
            starts = draw_in(self.start_box, rng, 2 * count)
            x = starts + shrink * (draw_in(self.box, rng, len(starts)) - starts)
            found = np.concatenate([found, x[self.safe(x)]])
            if len(found) >= count:
                break
        return found[:count]

    def describe(self, x: Array) -> str:
        return ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.names, x, strict=True))

    def check_start(self) -> None:
        points = self.start_points
        if len(broken := np.argwhere(~(self.h(points) >= 0))):
            point, constraint = broken[0]
            raise ScbfError(
                f"The start ({self.describe(points[point])}) is outside the safe set: it breaks "
                f"{quote(self.constraints[constraint][0])}. Move the start, or change the constraint."
            )
        if not (trusted := self.trusted(points)).all():
            raise ScbfError(
                f"The start ({self.describe(points[~trusted][0])}) is outside the box in states. "
                "Move the start, or widen the box."
            )

    def check_open_edges(self) -> None:
        """Refuse an edge that is marked open although a constraint fails beyond it."""
        rng = np.random.default_rng(0)
        for side, i in np.argwhere(~self.closed & ~self.wraps):
            x = draw_in(self.box, rng, 2000)
            x[:, i] = self.box[side, i]
            x = x[self.safe(x)]
            x[:, i] += (2 * side - 1) * np.ptp(self.box[:, i]) * 10 ** rng.uniform(-2, 1, len(x))
            if len(unsafe := x[~self.safe(x)]):
                raise ScbfError(
                    f"The {('low', 'high')[side]} edge of {self.names[i]} is marked open, but beyond it "
                    f"({self.describe(unsafe[0])}) is unsafe. Close the edge, or widen the box past the constraint."
                )


def draw_in(box: Array, rng: np.random.Generator, count: int) -> Array:
    """Points spread evenly over a box of shape (2, size)."""
    return rng.uniform(box[0], box[1], (count, box.shape[1]))


def _box(ranges: Mapping[str, Any]) -> Array:
    return np.array([np.broadcast_to(value, 2) for value in ranges.values()]).reshape(-1, 2).T.copy()
