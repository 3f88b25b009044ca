"""A problem as the networks see it: its features, how far a backup must look ahead, and where to try it."""

import math

import numpy as np
import sympy

from scbf.core import Model, Problem
from scbf.core._internal import Array, compile_tape, domain, draw_in, sde, symbols
from ..regulator import regulators
from ..ways import Ways
from .network import Singles

FEATURE_LIMIT = 3.0
LOUDNESSES = 2.0, 1.6, 1.3, 1.0
_CURVED = 16
"""The networks are told the clearance of this many curved constraints."""
_STEPS, _MOST_STEPS = 48, 120
_FADES = 8.0
"""A value may near its threshold by this many factors of e in the time of a rollout."""


class Setting:
    """States are measured in half-widths of the box.

    Attributes:
        sense: A tape from a state to its ``features``, and then its clearance of each way to fail.
        stride: How many of the problem's steps make one of a rollout.
        steps: Of a rollout.
        loudness: The noise and the model's error in rollouts, as multiples of the true ones.
        keep: The share of a value's surplus over its threshold that must be left after one step.
    """

    def __init__(self, model: Model, problem: Problem) -> None:
        self.model, self.problem, self.where, self.ways = model, problem, domain(problem), Ways(problem)
        self.centre, self.half = self.where.box.mean(axis=0), np.ptp(self.where.box, axis=0) / 2
        clocks = [not row[0].free_symbols and all(gain == 0 for gain in row[1:]) for row in sde(model).f_and_g]
        self.roaming = self.where.wraps | clocks  # no policy brings these back, so they are drawn evenly
        x, features = symbols(model.states), []
        for name, centre, half, wraps in zip(
            x, self.centre.tolist(), self.half.tolist(), self.where.wraps, strict=True
        ):
            turn = math.pi / half * (name - centre)
            features += [sympy.sin(turn), sympy.cos(turn)] if wraps else [2 / half * (name - centre)]
        features += [3 * c for c in self.ways.clearances if not c.is_polynomial(*x)][:_CURVED]
        self.features, self.sense = len(features), compile_tape(features + self.ways.clearances, x)
        self.loudness = LOUDNESSES[0]
        needed, self.longest_stride = self._crossing()
        self.look_ahead(needed)

    def look_ahead(self, length: float) -> None:
        """Have rollouts last about this many of the problem's steps."""
        length = min(max(length, _STEPS), self.problem.horizon)
        self.stride = int(np.clip(round(length / _STEPS), 1, self.longest_stride))
        self.steps = min(int(length / self.stride), _MOST_STEPS)
        # Disturbances toss a value up and down. If it could come down only slowly, it would stay high.
        self.keep = math.exp(-_FADES * (3 if self.model.disturbances else 1) / (self.stride * self.steps))

    def see(self, x: Array) -> tuple[Singles, Array]:
        """The features and the clearances of states (batch, n)."""
        values = np.nan_to_num(self.sense(x), copy=False, nan=-1.0)
        features = np.clip(values[:, : self.features], -FEATURE_LIMIT, FEATURE_LIMIT).astype(np.float32)
        return features, values[:, self.features :]

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Safe states at every distance from a start, since most of a large box is hopeless. A few states stray far."""
        found, n = np.empty((0, len(self.half))), len(self.half)
        for _ in range(50):
            starts, anywhere = self.where.draw_starts(rng, count), draw_in(self.where.box, rng, count)
            starts = np.where(rng.random((count, 1)) < 0.5, starts, self.centre)
            reach = np.where(rng.random((count, n)) < 1.2 / n, 1.0, rng.random((count, 1)) ** 1.5)
            x = np.where(self.roaming, anywhere, starts + reach * (anywhere - starts))
            found = np.vstack([found, x[self.where.allowed(x)]])
            if len(found) >= count:
                return found[:count]
        return np.vstack([found, self.where.draw_safe(rng, count)])[:count]

    def regulator(self) -> Array | None:
        """A layer from the features to a policy's outputs that is a linear regulator, if the plant has one."""
        if not (found := regulators(self.model, self.problem, (1.0,))):
            return None
        (point, size, gain, _), n, (low, high) = found[0], len(self.half), self.where.input_box
        offsets = 0.01 * np.random.default_rng(0).standard_normal((20 * self.features, n))
        wanted = (2 * (point[n:] - offsets @ gain.T * size[n:]) - low - high) / (high - low)
        wanted = np.clip(wanted, -1, 1) / 1.1
        features = np.hstack([self.see(point[:n] + offsets * size[:n])[0], np.ones((len(offsets), 1))])
        layer: Array = np.linalg.lstsq(features, wanted / np.sqrt(1 - wanted**2), rcond=1e-3)[0]
        return layer

    def drift_errors(self) -> list[Array]:
        """For each state, the factor of its drift's posterior error, made linear in 1, the states and the inputs.

        All of those are in half-widths, from the middle of their box. A written model has none.
        """
        rng, (low, high) = np.random.default_rng(0), self.where.input_box
        x, push = self.draw(rng, 2000), rng.uniform(-1, 1, (2000, len(low))) ** 3
        linear = np.hstack([np.ones((len(x), 1)), (x - self.centre) / self.half, push])
        points, inverse = np.hstack([x, (low + high) / 2 + (high - low) / 2 * push]), np.linalg.pinv(linear)
        return [
            inverse @ np.nan_to_num(terms(points), posinf=0, neginf=0) @ factor.T / half
            for (terms, factor), half in zip(sde(self.model).drift_features, self.half, strict=False)
        ]

    def _crossing(self) -> tuple[float, int]:
        """Three times the steps that the inputs need to carry a state across half of the box. And a safe stride."""
        problem, (low, high), n = self.problem, self.where.input_box, len(self.half)
        x, middle = self.draw(np.random.default_rng(0), 64)[:, None], (low + high) / 2
        nudges, swings = 1e-4 * np.diag(self.half), np.diag(high - low) / 2
        a = (self.model.drift(x + nudges, middle) - self.model.drift(x - nudges, middle)) / 2e-4
        b = self.model.drift(x, middle + swings) - self.model.drift(x, middle)
        a, b = (
            np.nan_to_num(part, posinf=0, neginf=0).swapaxes(1, 2) * problem.dt / self.half[:, None] for part in (a, b)
        )
        pace = max(
            np.quantile(np.abs(np.linalg.eigvals(a)).max(axis=1), 0.8) / 0.2,
            np.median(np.abs(b).sum(axis=2).max(axis=1)) / 0.5,
        )
        reach, crossed, jump = np.zeros((len(x), n)), np.full((len(x), n), np.inf), np.eye(n) + a
        with np.errstate(all="ignore"):
            for step in range(1, min(problem.horizon, 20_000) + 1):
                reach, b = reach + np.abs(b).sum(axis=2), jump @ b
                crossed[(reach >= 1) & (crossed > step)] = step
        times = np.median(crossed, axis=0)
        needed = 3.2 * times[np.isfinite(times)].max(initial=0) or problem.horizon / 2
        return float(needed), int(max(1 / max(pace, 1e-9), 1))
