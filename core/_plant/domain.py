"""A problem as arrays and tapes: where states may be, and where they start."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from scbf.core._errors import ScbfError, quote
from scbf.core._plant.action_set import ActionBox, Choices
from scbf.core._plant.parameters import Parameters
from scbf.core._plant.safe_set import Clearances, SafeSet
from scbf.core._support.checks import Array, Flags
from scbf.core._tape.writer import Writer

EDGES = {"low": (True, False), "high": (False, True), "both": (True, True)}


class Domain:
    """Each box has a row of lows and a row of highs. States have the shape (..., n).

    Attributes:
        h: The tape of the safe set's margins. Those that have ``parameters`` are no part of it, nor of any method here.
        disturbance_box: Shape (2, k), where k may be 0.
        wraps: Which states are periodic.
        closed: Which edges of ``box`` it is a failure to cross.
        start_points: They stand for every start: the corners of its range, and a spread inside.
    """

    def __init__(
        self, states: Mapping[str, Any], inputs: Mapping[str, Any], safe_set: SafeSet,
        start: Mapping[str, Any], open_edges: Mapping[str, str], periodic: Sequence[str],
        disturbances: Mapping[str, Any], choices: Sequence[Sequence[float]], parameters: Mapping[str, Any],
    ) -> None:  # fmt: skip
        self.names, self.periodic = tuple(states), bool(periodic)
        self.safe_set, self.h = safe_set, safe_set.margins
        self.box, self.input_box, self.start_box = map(_box, (states, inputs, start))
        self.actions = Choices(self.input_box, np.array(choices)) if choices else ActionBox(self.input_box)
        self.parameters = Parameters(tuple(parameters), _box(parameters), safe_set, self.box)
        self.disturbance_box = _box(disturbances)
        self.wraps: Flags = np.array([name in periodic for name in states])
        opened = np.array([EDGES.get(open_edges.get(name, ""), (False, False)) for name in states]).T
        self.closed: Flags = ~opened & ~self.wraps
        corners = list(itertools.islice(itertools.product(*map(np.unique, self.start_box.T)), 1024))
        inside = draw_in(self.start_box, np.random.default_rng(0), 2048 * (len(corners) > 1))
        self.start_points = self.wrap(np.vstack([corners, inside]))

    @cached_property
    def reachable_edges(self) -> list[tuple[int, int]]:
        """The side and the state of each closed edge that the safe set touches."""
        inside, found = self.draw_safe(np.random.default_rng(0), 1000), []
        for side, i in np.argwhere(self.closed).tolist():
            beyond = inside.copy()
            beyond[:, i] = self.box[side, i] + (2 * side - 1) * 1e-9 * np.ptp(self.box[:, i])
            if self.safe(beyond).any():
                found.append((side, i))
        return found

    @cached_property
    def clearances(self) -> Clearances:
        """Of the constraints, and then of the reachable edges."""
        own, writer, half = self.safe_set.clearances(self.box), Writer(len(self.names)), np.ptp(self.box, axis=0) / 2
        distances, names = writer.inline(own.tape, writer.variables), list(own.names)
        for side, i in self.reachable_edges:
            distances.append((writer.variables[i] - self.box[side, i]) * ((1 - 2 * side) / half[i]))
            names.append(f"the {('low', 'high')[side]} edge of {self.names[i]}, where the box ends")
        return Clearances(writer.finish(distances or [1.0]), tuple(names) or ("no fixed boundary",), own.curved)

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
                f"{quote(self.safe_set.labels[constraint])}. Move the start, or change the constraint."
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
