"""A problem as the networks see it: its features, how far a backup must look ahead, and where to try it."""

import itertools
import math

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import (
    Array,
    Layers,
    Singles,
    Tape,
    Writer,
    domain,
    draw_in,
    dynamics,
    network,
    opcodes,
    regulators,
)
from ..networks.heads import FEATURE_LIMIT, OVERSHOOT, steered
from ..networks.rule import find_reach

NOISE_SCALES = 2.0, 1.6, 1.3, 1.0
ESCAPED = -0.4
"""The clearance at which a rollout is lost, and stops."""
_CURVED, _CLEARANCE_GAIN = 16, 3
"""The networks are told the clearance of this many curved constraints, times this."""
_STEPS, _MOST_STEPS = 48, 120
_FADES, _DISTURBED_FADES = 8.0, 24.0
"""A value may near its threshold by this many factors of e in a rollout. Disturbances toss it up, so more with them."""
_STRAYS, _NEARNESS, _DRAWS = 1.2, 1.5, 50
"""Of drawn states: how many entries stray anywhere, the power that keeps the others near a start, and the tries."""
_CROSSINGS, _LONGEST = 3.2, 20_000
"""A rollout lasts so many times the steps that the inputs need to cross half of the box, if that is within these."""
_PROBES = 64
"""The states at which the plant's response to its inputs is looked at."""
_TURN, _MOVE = 0.2, 0.5
"""A stride may take the state's own modes this far in radians, and its inputs this many half-widths."""
_MOVE_OF_A_CHOICE = 0.1
"""A backup holds a plant by switching among choices. Over a longer stride it would chatter more than it does in use."""
_KEPT_AMONG_CHOICES = 0.5
"""A choice moves a value by a whole step. If that had to be slow, often no choice would be allowed."""


class Setting:
    """States are measured in half-widths of the box.

    Attributes:
        sense: A tape from a state to its ``features``, and then its clearance of each boundary.
        exposed: The states that entries constrain. The backup should stop those, wherever they are.
        reach: The directions between which each input has any effect.
        stride: How many of the problem's steps make one of a rollout.
        steps: Of a rollout.
        noise_scale: The noise and the model's error in rollouts, as multiples of the true ones.
        keep: The share of a value's surplus over its threshold that must be left after one step.
    """

    def __init__(self, model: Model, problem: Problem) -> None:
        self.model, self.problem, self.where = model, problem, domain(problem)
        self.centre, self.half = self.where.box.mean(axis=0), np.ptp(self.where.box, axis=0) / 2
        clocks = ~dynamics(model).drift_tape.reads(len(model.states + model.inputs)).any(axis=1)
        self.roaming = self.where.wraps | clocks  # no policy brings these back, so they are drawn evenly
        self.sense, self.boundaries, self.noise_scale = self._sense(), len(self.where.clearances.names), NOISE_SCALES[0]
        self.features = len(self.sense.outputs) - self.boundaries
        self.exposed = self.where.parameters.exposed
        self.reach = find_reach(model, problem, self.draw(np.random.default_rng(0), _PROBES))
        needed, self.longest_stride = self._crossing()
        self.look_ahead(needed)

    def look_ahead(self, length: float) -> None:
        """Have rollouts last about this many of the problem's steps."""
        length = min(max(length, _STEPS), self.problem.horizon)
        self.stride = int(np.clip(round(length / _STEPS), 1, self.longest_stride))
        self.steps = min(int(length / self.stride), _MOST_STEPS)
        self.keep = math.exp(-(_DISTURBED_FADES if self.model.disturbances else _FADES) / (self.stride * self.steps))
        if self.problem.choices:
            self.keep = min(self.keep, _KEPT_AMONG_CHOICES)

    def see(self, x: Array) -> tuple[Singles, Array]:
        """The features and the clearances of states (batch, n)."""
        values = np.nan_to_num(self.sense(x), copy=False, nan=-1.0)
        features = np.clip(values[:, : self.features], -FEATURE_LIMIT, FEATURE_LIMIT).astype(np.float32)
        return features, values[:, self.features :]

    def act(self, policy: Layers, features: Singles) -> Array:
        return self.where.actions.toward(steered(network.forward(policy, features), self.reach))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Safe states at every distance from a start, since most of a large box is hopeless. A few states stray far."""
        found, n = np.empty((0, len(self.half))), len(self.half)
        for _ in range(_DRAWS):
            starts, anywhere = self.where.draw_starts(rng, count), draw_in(self.where.box, rng, count)
            starts = np.where(rng.random((count, 1)) < 0.5, starts, self.centre)
            reach = np.where(rng.random((count, n)) < _STRAYS / n, 1.0, rng.random((count, 1)) ** _NEARNESS)
            x = np.where(self.roaming | self.exposed, anywhere, starts + reach * (anywhere - starts))
            found = np.vstack([found, x[self.where.allowed(x)]])
            if len(found) >= count:
                return found[:count]
        return np.vstack([found, self.where.draw_safe(rng, count)])[:count]

    def regulator(self) -> Array | None:
        """A layer from the features to a policy's outputs that is a linear regulator, if the plant has one."""
        if not (found := regulators(dynamics(self.model), self.where, self.problem.dt, self.problem.horizon, (1.0,))):
            return None
        (point, size, gain, _), n = found[0], len(self.half)
        offsets = 0.01 * np.random.default_rng(0).standard_normal((20 * self.features, n))
        wanted = self.where.actions.directions(point[n:] - offsets @ gain.T * size[n:])
        wanted = ((2 * wanted - self.reach.sum(axis=0)) / np.ptp(self.reach, axis=0)).clip(-1, 1) / OVERSHOOT
        features = np.hstack([self.see(point[:n] + offsets * size[:n])[0], np.ones((len(offsets), 1))])
        layer: Array = np.linalg.lstsq(features, wanted / np.sqrt(1 - wanted**2), rcond=1e-3)[0]
        return layer

    def drift_errors(self) -> list[Array]:
        """For each state, the factor of its drift's posterior error, made linear in 1, the states and the inputs.

        All of those are in half-widths, from the middle of their box. A written model has none.
        """
        rng, parts = np.random.default_rng(0), dynamics(self.model)
        x, directions = self.draw(rng, 2000), rng.uniform(-1, 1, (2000, len(parts.inputs))) ** 3
        inverse = np.linalg.pinv(np.hstack([np.ones((len(x), 1)), (x - self.centre) / self.half, directions]))
        errors = parts.drift_errors(np.hstack([x, self.where.actions.toward(directions)])) if parts.provenance else []
        return [
            inverse @ np.nan_to_num(one, posinf=0, neginf=0) / half
            for one, half in zip(errors, self.half, strict=False)
        ]

    def _sense(self) -> Tape:
        writer, features = Writer(len(self.half)), []
        for x, centre, half, wraps in zip(writer.variables, self.centre, self.half, self.where.wraps, strict=True):
            turn = (x - centre) * (math.pi / half)
            features += (
                [writer.apply(op, turn) for op in (opcodes.SIN, opcodes.COS)] if wraps else [(x - centre) * (2 / half)]
            )
        clearances = writer.inline(self.where.clearances.tape, writer.variables)
        curved = list(itertools.compress(clearances, self.where.clearances.curved))[:_CURVED]
        return writer.finish([*features, *(_CLEARANCE_GAIN * one for one in curved), *clearances])

    def _crossing(self) -> tuple[float, int]:
        """The steps that a rollout needs, and the longest stride, from the linearised plant."""
        problem, (low, high), n = self.problem, self.where.input_box, len(self.half)
        x, middle = self.draw(np.random.default_rng(0), _PROBES)[:, None], (low + high) / 2
        nudges, swings = 1e-4 * np.diag(self.half), np.diag(high - low) / 2
        a = (self.model.drift(x + nudges, middle) - self.model.drift(x - nudges, middle)) / 2e-4
        b = self.model.drift(x, middle + swings) - self.model.drift(x, middle)
        a, b = (
            np.nan_to_num(part, posinf=0, neginf=0).swapaxes(1, 2) * problem.dt / self.half[:, None] for part in (a, b)
        )
        pace = max(
            np.quantile(np.abs(np.linalg.eigvals(a)).max(axis=1), 0.8) / _TURN,
            np.median(np.abs(b).sum(axis=2).max(axis=1)) / (_MOVE_OF_A_CHOICE if problem.choices else _MOVE),
        )
        reach, crossed, jump = np.zeros((len(x), n)), np.full((len(x), n), np.inf), np.eye(n) + a
        with np.errstate(all="ignore"):
            for step in range(1, min(problem.horizon, _LONGEST) + 1):
                reach, b = reach + np.abs(b).sum(axis=2), jump @ b
                crossed[(reach >= 1) & (crossed > step)] = step
        times = np.median(crossed, axis=0)
        needed = _CROSSINGS * times[np.isfinite(times)].max(initial=0) or problem.horizon / 2
        return float(needed), int(max(1 / max(pace, 1e-9), 1))
