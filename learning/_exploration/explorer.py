"""What drives the plant when the agent does not: it holds it at its operating point, or probes a region's edge."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, Flags, check, domain
from scbf.identification import Transitions
from scbf.identification._internal import ages
from .local_model import LONGEST_DELAY, LocalModel
from .operating_point import OperatingPoint
from .steering import steer
from .unstable_modes import UnstableModes

Fallback = Callable[[Array], ArrayLike]
TIMID, _BOLDEST = 0.15, 1.0
_CALM, _RASH = 0.55, 0.72
"""A leg whose exposure stays under the first makes the explorer bolder, and one that passes the second less so."""
_FADING = 0.5, 0.8
"""Between these exposures the excitation fades out."""
_LEAST_DITHER = 0.04
_FARTHEST = 0.65
"""The greatest exposure of a goal."""
_FALLBACK_REACH = 0.58, 0.9
"""The share of the way to failing within which a fallback is trusted, alone and with the regulator's help."""


class Explorer:
    """Flies in legs, each with a goal and a dither of its own.

    Attributes:
        boldness: About the share of its room by which the excitation moves the plant.
        relieves: Whether the regulator flies in the fallback's place, while the plant is far from failing. It does
            once the fallback has let the plant drift out of the box, or has held it too still to be learned.
    """

    def __init__(self, problem: Problem, fallback: Fallback | None, count: int, rough: Model | None) -> None:
        self.problem, self.fallback, self.point = problem, fallback, OperatingPoint(problem)
        n, m = len(problem.states), len(problem.inputs)
        self.sent, self.dither = np.zeros((count, LONGEST_DELAY + 1, m)), np.zeros((count, m))
        self.goals, self.holds = np.zeros((count, n)), np.ones((count, 1))
        self.left, self.first, self.peak = np.zeros((3, count))
        self.leg, self.relieves = int(np.clip(problem.horizon / 6, 15, 60)), False
        self.usual, self.visits = self.point.clear.copy(), 1
        self.start_again(rough)

    def start_again(self, rough: Model | None) -> None:
        """Forget the steps so far, and go by a model that may be wrong."""
        self.local, self.boldness = LocalModel(self.point, self.problem.dt, rough), TIMID
        self.left[:], self.peak[:] = 0, np.nan

    def study(self, data: Transitions) -> None:
        """Take in the earlier steps that lie nearest the operating point."""
        rows = np.sort(np.argsort(np.abs(self.point.offsets(data.x) / self.point.room).max(axis=1))[:2000])
        back = np.arange(LONGEST_DELAY + 1)
        sent = np.where((ages(data)[rows, None] >= back)[..., None], data.u[np.maximum(rows[:, None] - back, 0)], 0.0)
        self.local.learn(data.x[rows], self.point.directions(sent), data.d[rows], data.x_next[rows])

    def begin(self, fresh: Flags) -> None:
        self.sent[fresh], self.left[fresh], self.peak[fresh] = self.point.directions(np.zeros(1)), 0, np.nan

    def remember(self, u: Array) -> None:
        """Every step's inputs, whoever chose them. One that is not known counts as the one before."""
        self.sent[:, 1:] = self.sent[:, :-1]
        np.copyto(self.sent[:, 0], self.point.directions(u), where=u == u)

    def learn(self, x: Array, d: Array, x_next: Array, rows: Flags) -> None:
        self.local.learn(x[rows], self.sent[rows], d[rows], x_next[rows])

    def failed(self) -> None:
        self.boldness = max(self.boldness / 2, TIMID / 2)

    def hold(self, x: Array, rows: Flags, rng: np.random.Generator) -> Array:
        """Inputs for some of the plants, which excite them only while they are far from failing."""
        point, x = self.point, x[rows]
        unstable_modes = UnstableModes(self.local, self.sent[rows].mean(axis=(0, 1)), self.problem.horizon)
        exposure = np.maximum(self._exposure(x), unstable_modes(point.offsets(x)))
        self.peak[rows] = np.maximum(self.peak[rows], exposure)
        if (new := self._new_legs(rows)).any():
            self._judge(new)
            self.first[new] = self.peak[new] = exposure[new[rows]]
            self.goals[new] = self._goals(int(new.sum()), unstable_modes, rng)
            self.holds[new] = np.exp(rng.uniform(0, np.log(self.leg / 2), self.holds[new].shape))
        regulation, detour, kick = self._steer(x, rows)
        ease = np.clip((_FADING[1] - exposure[:, None]) / np.ptp(_FADING), 0, 1)
        inside = np.all(np.abs(x - point.where.box.mean(axis=0)) <= point.half, where=~point.where.wraps)
        self.relieves |= not inside or self.boldness == _BOLDEST
        if self.fallback:
            regulated = self.relieves & (ease > 0.5)
            regulation, detour = np.where(regulated, regulation, self._fall_back(self.fallback, x)), regulated * detour
        size = np.clip(self.boldness * kick / np.sqrt(self.holds[rows]), _LEAST_DITHER, 1)
        learning = max(0.0, 1 - self.local.rows / (10 * self.goals.shape[1]))  # it cannot steer until it has excited
        dither = np.maximum(ease, learning) * size * self._shake(rows, rng)
        return point.inputs(np.clip(regulation + ease * (1 - learning) * detour, -1, 1) + dither)

    def probe(self, x: Array, rows: Flags, region: Problem, rng: np.random.Generator) -> Array:
        """Proposals that make for the region's edges, by turns calmly and by flailing. A filter must stand behind."""
        point, box = self.point, domain(region).box
        if (new := self._new_legs(rows)).any():
            sides = np.clip(rng.uniform(-4, 4, self.goals[new].shape), -1.3, 1.3)
            self.goals[new] = point.offsets(box.mean(axis=0) + np.ptp(box, axis=0) / 2 * sides)
            self.holds[new] = np.exp(rng.uniform(0, np.log(self.leg), self.holds[new].shape))
            self.left[new] = rng.choice([2 * self.leg, self.problem.horizon], new.sum())  # an edge may be far off
            self.peak[new] = np.nan
        regulation, detour, _ = self._steer(x[rows], rows)
        shake, calm = self._shake(rows, rng), self.holds[rows] < self.leg**0.5
        return point.inputs(np.where(calm, np.clip(regulation + detour, -1, 1) + 0.3 * shake, shake))

    def _goals(self, count: int, unstable_modes: UnstableModes, rng: np.random.Generator) -> Array:
        """Mostly far out along a few states, and drawn back to where enough clearance is left."""
        point, n = self.point, len(self.point.x)
        sides = np.clip(rng.uniform(-4, 4, (count, n)), -1, 1) * np.where(rng.random((count, n)) < 0.6, 1, 0.2)
        goals: Array = min(self.boldness, _FARTHEST) * np.minimum(point.room, 1) * sides
        goals /= np.maximum(unstable_modes(goals) / _CALM, 1)[:, None]
        for _ in range(8):
            goals[(point.clearances(point.x + point.half * goals) / point.clear).min(axis=1) < 1 - _FARTHEST] *= 0.85
        return goals

    def _exposure(self, x: Array) -> Array:
        """The share of its clearance that each state has used: the operating point's, or a fallback's usual one."""
        clearances = self.point.clearances(x)
        if self.fallback:
            self.visits += len(x)
            self.usual += (np.maximum(clearances, 0) - self.usual).sum(axis=0) / self.visits
        exposure: Array = (1 - clearances / np.clip(self.usual, 1e-9, self.point.clear)).max(axis=1)
        return exposure / (_FALLBACK_REACH[self.relieves] if self.fallback else 1)

    def _steer(self, x: Array, rows: Flags) -> tuple[Array, Array, Array]:
        offsets = np.clip(self.point.offsets(x), -3, 3)
        return steer(self.local, offsets, self.sent[rows], self.goals[rows], self.problem.horizon)

    def _new_legs(self, rows: Flags) -> Flags:
        new: Flags = rows & (self.left <= 0)
        self.left[new] = self.leg
        self.left[rows] -= 1
        return new

    def _judge(self, ended: Flags) -> None:
        """A leg that began exposed, and got no worse, says nothing."""
        peak, first = self.peak[ended], self.first[ended]
        rash, calm = (peak > np.maximum(_RASH, first + 0.05)).sum(), (peak < _CALM).sum()
        change = (0.25 * calm - 0.4 * rash) / len(ended) ** 0.5
        self.boldness = float(np.clip(self.boldness * np.exp(np.clip(change, -0.7, 0.4)), TIMID / 2, _BOLDEST))

    def _shake(self, rows: Flags, rng: np.random.Generator) -> Array:
        """Mostly at the limits of [-1, 1], and held for about ``holds`` steps."""
        dither = self.dither[rows]
        fresh = np.clip(rng.uniform(-3, 3, dither.shape), -1, 1)
        self.dither[rows] = np.where((rng.random(dither.shape) * self.holds[rows] < 1) | (dither == 0), fresh, dither)
        return self.dither[rows]

    def _fall_back(self, fallback: Fallback, x: Array) -> Array:
        actions = [check.floats(fallback(state.copy()), "The fallback's action").ravel() for state in x]
        for state, action in zip(x, actions, strict=True):
            if len(action) != len(self.problem.inputs) or not np.isfinite(action).all():
                raise ScbfError(
                    f"At ({self.point.where.describe(state)}) the fallback gave {action.tolist()}. It must give one "
                    f"finite number for each input: {', '.join(self.problem.inputs)}."
                )
        return self.point.directions(np.array(actions))
