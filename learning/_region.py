"""The part of a problem over which a model that has seen only some of it may be trusted."""

import dataclasses
import math

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, domain, draw_in
from scbf.identification import Transitions

_STRIDES = 1.0, 0.7, 0.45, 0.25
"""How far a region may go past the data, in half-widths of what they span."""
_GOOD = 0.3
"""A posterior is good enough where its standard deviation is under this share of the usual rate."""
_SLIVER = 0.4
"""A region that falls short of the problem's edge by less than this share of its stride takes in the rest."""
_WANDERS = 3
"""A region reaches at least this many times as far from the data's middle as noise carries the plant in an episode."""
_STRAYS, _MOST_STRAYS = 4, 0.01
"""On each side, so many rows are left out of what the data span, and at most this share."""
_THINNEST = 1e-3
"""Data are taken to span at least this share of a state's range."""
_START_SLACK = 0.1
"""Data lie far from the start if the gap is more than their own width, and this share of ``half``."""
_WHOLE_TURN = 0.9
"""An arc of this share of a turn is taken for all of it."""
_OUTERMOST, _JUST_PAST = 10, 1.5
"""Error bars are judged on the outermost of every so many rows, and on the data stretched by this factor."""
_SHORT = 0.15
"""Data stop short of the safe set's bounds if they leave this share of its width."""
_MOVED, _KEPT = 0.1, 0.85
"""A region has grown if a side has moved out by this share of its width, or the old one is under this share of it."""
_SAMPLES, _SPANNING_ROWS, _JUDGED_ROWS, _EDGE_ROWS = 4000, 40_000, 1000, 200
"""How many points stand for the safe set, for the data's span, for their rates, and for one edge."""
_OUTWARD = np.array([[-1.0], [1.0]])


class Coverage:
    """What the data span. An angle is measured from the mean of its values.

    Attributes:
        seen: The lows and highs of the states, without a few strays.
        span: The same, and never less than the start.
        bounds: Those of the problem's safe set.
    """

    def __init__(self, problem: Problem, data: Transitions) -> None:
        self.problem, self.where = problem, (where := domain(problem))
        self.turns = math.tau / np.ptp(where.box, axis=0)
        self.middle = np.angle(np.exp(1j * self.turns * data.x).sum(axis=0)) / self.turns
        self.x = x = self._unwrapped(data.x[:: 1 + len(data) // _SPANNING_ROWS])
        picked = np.random.default_rng(0).integers(len(data), size=_JUDGED_ROWS)
        self.rows = self._unwrapped(data.x[picked]), data.u[picked], data.d[picked]
        starts = self._unwrapped(where.start_points)
        strays = min(_STRAYS / len(x), _MOST_STRAYS)
        self.seen = np.quantile(x, [strays, 1 - strays], axis=0)
        self.span = np.array([np.minimum(self.seen[0], starts.min(0)), np.maximum(self.seen[1], starts.max(0))])
        self.half = np.maximum(np.ptp(self.span, axis=0) / 2, _THINNEST * np.ptp(where.box, axis=0))
        gaps = np.abs(starts - self.seen.mean(axis=0)).min(axis=0)
        if (far := gaps > np.ptp(self.seen, axis=0) + _START_SLACK * self.half).any():
            raise ScbfError(f"In {data.states[far.argmax()]}, the data lie far from the problem's start.")
        safe = self._unwrapped(where.draw_safe(np.random.default_rng(0), _SAMPLES))
        self.bounds = np.array([safe.min(axis=0), safe.max(axis=0)])

    def region(self, model: Model, slack: float = 1.0) -> Problem:
        """The problem in a smaller box, whose new edges are closed. An angle gets a constraint instead.

        ``slack`` scales the room that is left for noise, which a state that the inputs cannot move needs most.
        """
        problem, x = self.problem, self.rows[0]
        rates = self.rates(model, (x, *self._causes(np.random.default_rng(0), len(x))))
        strides = np.array([[self._stride(model, rates, side, i) for i in range(len(rates))] for side in (0, 1)])
        # A filter keeps off an edge by about as much as noise could carry the plant.
        wander = slack * self.noise(model) * math.sqrt(problem.dt * problem.horizon)
        least = _WANDERS * wander - _OUTWARD * (self.span - self.span.mean(axis=0))
        strides = np.maximum(strides * self.half + wander, least)
        box = self.span + _OUTWARD * strides
        whole = _OUTWARD * (self.bounds - box) < _SLIVER * strides
        states, edges, safe = dict(problem.states), {}, list(problem.safe)
        for i, name in enumerate(problem.states):
            if not self.where.wraps[i]:
                states[name] = tuple(np.where(whole[:, i], self.where.box[:, i], box[:, i]).tolist())
                if (opened := whole[:, i] & ~self.where.closed[:, i]).any():
                    edges[name] = "both" if opened.all() else ("low", "high")[opened.argmax()]
            elif not whole[:, i].all():
                arc = np.where(whole[:, i], self.bounds[:, i] + _OUTWARD[:, 0] * _SLIVER * strides[:, i], box[:, i])
                safe += _within_arc(name, float(self.turns[i]), arc)
        return dataclasses.replace(problem, states=states, open_edges=edges, safe=safe)

    def _stride(self, model: Model, rates: Array, side: int, i: int) -> float:
        """The longest after which the posterior is good enough, at the outermost data moved that far out."""
        rng, sign = np.random.default_rng(0), 2 * side - 1
        x = self.x[np.argsort(-sign * self.x[:, i])[: 1 + len(self.x) // _OUTERMOST]]
        x = x[rng.integers(len(x), size=_EDGE_ROWS)]
        for stride in _STRIDES[:-1]:
            x[:, i] = np.clip(self.span[side, i] + sign * stride * self.half[i], *self.bounds[:, i])
            if np.all(np.median(model.drift_std(x, *self._causes(rng, len(x))), axis=0) <= _GOOD * rates):
                return stride
        return _STRIDES[-1]

    def roughness(self, model: Model) -> float:
        """The widest error bar of a drift, amid the data and just past them, as a share of its usual rate."""
        (x, u, d), centre = self.rows, self.span.mean(axis=0)
        errors = model.drift_std(np.clip(centre + _JUST_PAST * (x - centre), *self.bounds), u, d)
        return float((errors.mean(axis=0) / np.maximum(self.rates(model, self.rows), 1e-300)).max())

    def rates(self, model: Model, points: tuple[Array, Array, Array]) -> Array:
        """How fast each state usually moves, by its drift or by its noise."""
        drift = np.mean(model.drift(*points) ** 2, axis=0)
        rates: Array = np.sqrt(np.nan_to_num(drift) + (self.noise(model) ** 2 / self.half) ** 2)
        return rates

    def noise(self, model: Model) -> Array:
        levels: Array = np.sqrt(np.nan_to_num(np.mean((model.noise(self.x) ** 2).sum(axis=-1), axis=0)))
        return levels

    def _causes(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        return self.where.actions.extremes(rng, count), draw_in(self.where.disturbance_box, rng, count)

    def _unwrapped(self, x: Array) -> Array:
        near = self.middle + np.angle(np.exp(1j * self.turns * (x - self.middle))) / self.turns
        return np.where(self.where.wraps, near, x)


def _within_arc(name: str, turn: float, arc: Array) -> list[str]:
    """The constraint, if one is needed, that keeps an angle between two values. ``turn`` is radians for each unit."""
    centre, reach = float(arc.mean()), turn * float(np.ptp(arc)) / 2
    return [f"cos({turn!r}*({name} - {centre!r})) >= {math.cos(reach)!r}"] if reach < _WHOLE_TURN * math.pi else []


def share(region: Problem, problem: Problem) -> float:
    """How much of the problem's safe set lies in a region."""
    return float(domain(region).allowed(domain(problem).draw_safe(np.random.default_rng(0), _SAMPLES)).mean())


def is_short(coverage: Coverage) -> bool:
    """Whether the data stop well short of the safe set's bounds on some side."""
    return bool((_OUTWARD * (coverage.bounds - coverage.span) > _SHORT * np.ptp(coverage.bounds, axis=0)).any())


def has_grown(before: Problem, after: Problem) -> bool:
    """Whether any side has moved out, or an angle's range has."""
    old, new = domain(before).box, domain(after).box
    moved = _OUTWARD * (new - old) > _MOVED * np.ptp(old, axis=0)
    opened = domain(before).closed & ~domain(after).closed
    return bool((moved | opened).any()) or share(before, after) < _KEPT
