"""What drives the plant when the agent does not: it holds it at its anchor, or probes a region's edge."""

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Flags, domain
from scbf.identification import Transitions
from scbf.identification._internal import ages
from .anchors import Anchors
from .braking import brake
from .commands import FallbackInputs, Modulator
from .local_model import LONGEST_DELAY, LocalModel
from .operating_point import OperatingPoint
from .steering import FARTHEST_OFFSET, steer
from .unstable_modes import UnstableModes

_LEGS_AN_EPISODE, _LEG_STEPS = 6, (15, 60)
"""An episode has about so many legs, each of a length within this range."""
_STUDIED = 2000
"""The most earlier steps that the local model takes in."""

# Boldness follows a stochastic approximation, on the greatest exposure of each leg.
_LEAST_BOLD, _FIRST_BOLD, _BOLDEST = 0.075, 0.15, 1.0
_CALM, _RASH = 0.55, 0.72
"""A leg whose exposure stays under the first makes the explorer bolder, and one that passes the second less so."""
_WORSENED = 0.05
"""A leg that began exposed is rash only if it has added this much."""
_BOLDER, _WARIER, _GREATEST_CHANGE = 0.25, 0.4, (-0.7, 0.4)
"""The change in the logarithm of boldness for a calm leg, for a rash one, and its limits for many at once."""

# The excitation
_FADING = 0.5, 0.8
"""Between these exposures it fades out."""
_LEAST_DITHER, _CALM_DITHER = 0.04, 0.3
"""The smallest while holding, and that of a probe which heads for a goal."""
_BLIND_STEPS = 10
"""For each state. Until then the local model cannot steer, so the dither goes on whatever the exposure."""
_DITHER_SPREAD, _GOAL_SPREAD = 3, 4
"""Each is drawn from this many times its range, and clipped, so that most draws lie at a limit."""

# The goals
_FARTHEST = 0.65
"""The greatest exposure of one."""
_FAR_STATES, _OTHER_STATES = 0.6, 0.2
"""A goal lies far out along this share of the states, and this share as far along the others."""
_SHRINK, _SHRINKS = 0.85, 8
"""One that is too exposed is drawn in by this factor, up to so many times."""
_PAST_THE_EDGE = 1.3
"""A probe's, in half-widths of the region."""

_FALLBACK_REACH = 0.58, 0.9
"""The share of the way to failing within which a fallback is trusted, alone and with the regulator's help."""


class Explorer:
    """Works in legs, each with a goal and a dither of its own. Exposure is the share of the way to failing.

    Attributes:
        boldness: About the share of its room by which the excitation moves the plant.
        relieves: Whether the regulator acts in the fallback's place, while the plant is far from failing. It does
            once the fallback has let the plant drift out of the box, or has held it too still to be learned.
    """

    def __init__(self, problem: Problem, fallback: FallbackInputs | None, count: int, rough: Model | None) -> None:
        self.problem, self.fallback, self.point = problem, fallback, OperatingPoint(problem)
        n, m = len(problem.states), len(problem.inputs)
        self.sent, self.dither = np.zeros((count, LONGEST_DELAY + 1, m)), np.zeros((count, m))
        self.goals, self.holds = np.zeros((count, n)), np.ones((count, 1))
        self.left, self.first, self.peak = np.zeros((3, count))
        self.leg, self.relieves = int(np.clip(problem.horizon / _LEGS_AN_EPISODE, *_LEG_STEPS)), False
        self.anchors, self.modulator = Anchors(self.point, count), Modulator(self.point.directions, count)
        self.usual, self.visits = np.ones(1), 1
        self.start_again(rough)

    def start_again(self, rough: Model | None) -> None:
        """Forget the steps so far, and go by a model that may be wrong."""
        self.local, self.boldness = LocalModel(self.point, self.problem.dt, rough), _FIRST_BOLD
        self.left[:], self.peak[:] = 0, np.nan
        self.anchors.release()

    def study(self, data: Transitions) -> None:
        """Take in the earlier steps that lie nearest the operating point."""
        rows = np.sort(np.argsort(np.abs(self.point.offsets(data.x) / self.point.room).max(axis=1))[:_STUDIED])
        back = np.arange(LONGEST_DELAY + 1)
        sent = np.where((ages(data)[rows, None] >= back)[..., None], data.u[np.maximum(rows[:, None] - back, 0)], 0.0)
        self.local.learn(data.x[rows], self.point.directions.of(sent), data.d[rows], data.x_next[rows])

    def begin(self, fresh: Flags) -> None:
        self.sent[fresh], self.left[fresh], self.peak[fresh] = self.point.directions.idle, 0, np.nan
        self.anchors.release(fresh)
        self.modulator.begin(fresh)

    def remember(self, u: Array) -> None:
        """Every step's inputs, whoever chose them. One that is not known counts as the one before."""
        self.sent[:, 1:] = self.sent[:, :-1]
        np.copyto(self.sent[:, 0], self.point.directions.of(u), where=~np.isnan(u).any(axis=1, keepdims=True))

    def learn(self, x: Array, d: Array, x_next: Array, rows: Flags) -> None:
        self.local.learn(x[rows], self.sent[rows], d[rows], x_next[rows])

    def failed(self) -> None:
        self.boldness = max(self.boldness / 2, _LEAST_BOLD)

    def hold(self, x: Array, layouts: Array, rows: Flags, rng: np.random.Generator) -> Array:
        """Inputs for some of the plants, which excite them only while they are far from failing."""
        self.anchors.follow(x, layouts, rows)
        point, x = self.point, x[rows]
        modes = UnstableModes(self.local, self.sent[rows].mean(axis=(0, 1)), self.problem.horizon)
        exposure = np.maximum(self._exposure(self.anchors.shares(x, layouts, rows)), modes(point.offsets(x)))
        braking = None
        if self.anchors.parameters and not self.fallback and not modes.needs.size:
            braking = brake(self.local, self.anchors, x, self.sent[rows], layouts, rows, self.leg)
            exposure = np.maximum(exposure, (braking.resting < _FADING[1]) * braking.coasting)
        self._follow_legs(rows, layouts, exposure, modes, rng)
        regulation, detour, kick = self._steer(x, rows, self.anchors.x[rows], self.anchors.room[rows])
        ease = np.clip((_FADING[1] - exposure[:, None]) / np.ptp(_FADING), 0, 1)
        inside = np.all(np.abs(x - point.where.box.mean(axis=0)) <= point.half, where=~point.where.wraps)
        self.relieves |= not inside or self.boldness == _BOLDEST
        if self.fallback:
            regulated = self.relieves & (ease > 1 / 2)
            own = point.directions.of(self.fallback(x))
            regulation, detour = np.where(regulated, regulation, own), regulated * detour
        elif braking:
            blend = ease * np.clip(regulation, -1, 1) + (1 - ease) * braking.command
            regulation = np.where(braking.resting[:, None] < _FADING[1], blend, regulation)
        size = np.clip(self.boldness * kick / np.sqrt(self.holds[rows]), _LEAST_DITHER, 1)
        blind = max(0.0, 1 - self.local.rows / (_BLIND_STEPS * x.shape[1]))
        dither = np.maximum(ease, blind) * size * self._dither(rows, rng)
        return self.modulator(np.clip(regulation + ease * (1 - blind) * detour, -1, 1) + dither, rows, rng)

    def probe(self, x: Array, rows: Flags, region: Problem, rng: np.random.Generator) -> Array:
        """Proposals that make for the region's edges, by turns calmly and bang-bang. A filter must stand behind."""
        point, box = self.point, domain(region).box
        if (new := self._new_legs(rows)).any():
            sides = _saturated(rng, _GOAL_SPREAD, self.goals[new].shape, _PAST_THE_EDGE)
            self.goals[new] = point.offsets(box.mean(axis=0) + np.ptp(box, axis=0) / 2 * sides)
            self.holds[new] = np.exp(rng.uniform(0, np.log(self.leg), self.holds[new].shape))
            self.left[new] = rng.choice([2 * self.leg, self.problem.horizon], new.sum())  # an edge may be far off
            self.peak[new] = np.nan
        regulation, detour, _ = self._steer(x[rows], rows, point.x, point.room)
        dither, calm = self._dither(rows, rng), self.holds[rows] < np.sqrt(self.leg)
        commands = np.where(calm, np.clip(regulation + detour, -1, 1) + _CALM_DITHER * dither, dither)
        return self.modulator(commands, rows, rng)

    def _follow_legs(
        self, rows: Flags, layouts: Array, exposure: Array, modes: UnstableModes, rng: np.random.Generator
    ) -> None:
        """Judge each leg that ends, and draw the next."""
        self.peak[rows] = np.maximum(self.peak[rows], exposure)
        if (new := self._new_legs(rows)).any():
            self._judge(new)
            self.first[new] = self.peak[new] = exposure[new[rows]]
            self.goals[new] = self._goals(new, layouts, modes, rng)
            self.holds[new] = np.exp(rng.uniform(0, np.log(self.leg / 2), self.holds[new].shape))

    def _goals(self, rows: Flags, layouts: Array, modes: UnstableModes, rng: np.random.Generator) -> Array:
        """Mostly far out along a few states, and drawn back to where enough clearance is left."""
        anchors, shape = self.anchors, self.goals[rows].shape
        sides = _saturated(rng, _GOAL_SPREAD, shape) * np.where(rng.random(shape) < _FAR_STATES, 1, _OTHER_STATES)
        goals: Array = min(self.boldness, _FARTHEST) * np.minimum(anchors.room[rows], 1) * sides
        goals /= np.maximum(modes(goals) / _CALM, 1)[:, None]
        for _ in range(_SHRINKS):
            left = anchors.shares(anchors.x[rows] + self.point.half * goals, layouts, rows).min(axis=1)
            goals[left < 1 - _FARTHEST] *= _SHRINK
        return goals

    def _exposure(self, shares: Array) -> Array:
        """The share of its clearance that each plant has used: its anchor's, or a fallback's usual one."""
        if self.fallback:
            self.visits += len(shares)
            self.usual = self.usual + (np.maximum(shares, 0) - self.usual).sum(axis=0) / self.visits
        exposure: Array = (1 - shares / np.clip(self.usual, 1e-9, 1)).max(axis=1)
        return exposure / (_FALLBACK_REACH[self.relieves] if self.fallback else 1)

    def _steer(self, x: Array, rows: Flags, anchors: Array, room: Array) -> tuple[Array, Array, Array]:
        offsets = np.clip(self.point.offsets(x), -FARTHEST_OFFSET, FARTHEST_OFFSET)
        centres = self.point.offsets(anchors)
        return steer(self.local, offsets, self.sent[rows], centres, room, self.goals[rows], self.problem.horizon)

    def _new_legs(self, rows: Flags) -> Flags:
        new: Flags = rows & (self.left <= 0)
        self.left[new] = self.leg
        self.left[rows] -= 1
        return new

    def _judge(self, ended: Flags) -> None:
        """A leg that began exposed, and got no worse, says nothing."""
        peak, first = self.peak[ended], self.first[ended]
        rash, calm = (peak > np.maximum(_RASH, first + _WORSENED)).sum(), (peak < _CALM).sum()
        change = (_BOLDER * calm - _WARIER * rash) / np.sqrt(len(ended))
        self.boldness = float(
            np.clip(self.boldness * np.exp(np.clip(change, *_GREATEST_CHANGE)), _LEAST_BOLD, _BOLDEST)
        )

    def _dither(self, rows: Flags, rng: np.random.Generator) -> Array:
        """Mostly at the limits of [-1, 1], and held for about ``holds`` steps."""
        dither = self.dither[rows]
        fresh = _saturated(rng, _DITHER_SPREAD, dither.shape)
        self.dither[rows] = np.where((rng.random(dither.shape) * self.holds[rows] < 1) | (dither == 0), fresh, dither)
        return self.dither[rows]


def _saturated(rng: np.random.Generator, spread: float, shape: tuple[int, ...], limit: float = 1.0) -> Array:
    return np.clip(rng.uniform(-spread, spread, shape), -limit, limit)
