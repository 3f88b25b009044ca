"""The first resets and steps of an environment of which nothing is known."""

import math
from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array, Flags, Keys, NamedStateReader, Tape, check, info_entries, spaces
from scbf.identification._internal import Driver
from .._exploration.explorer import Fallback, fallback_actions

_STARTS = 64
"""The resets that show where episodes start."""
_TRIALS, _TRIAL_STEPS = 8, 25
"""The short episodes that show how far the states move."""
_FIRST_SIZE, _GROWTH, _LARGEST_SIZE = 0.05, 1.5, 0.5
"""The size of their random actions, as a share of the limits. It grows after each that is not cut short at once."""
_HOLD = 4
"""The mean steps for which an action is held."""
_RESTING_STEPS = 200
"""The length of a trial with no action."""
_LOOKAHEAD, _MARGIN_LEFT = 2, 0.5
"""A trial is cut short if, at its present pace, so many more steps would leave less than this share of a margin."""


class Trial(NamedTuple):
    """One short episode of each environment.

    Attributes:
        x: The states, shape (steps + 1, environments, n).
        u: The inputs, shape (steps, environments, m).
        rewards, failed: For each environment, its sum, and whether its last step left the safe set.
        whole: Whether it was neither cut short nor terminated.
    """

    x: Array
    u: Array
    rewards: Array
    failed: Flags
    whole: bool


class Survey:
    """Making one takes a single step, with no action, to see what ``info`` holds.

    Attributes:
        observed, reported: The entries of the observation and of ``info``, by name.
    """

    def __init__(self, env: spaces.AnyEnv, inputs: dict[str, tuple[float, float]], seed: int | None) -> None:
        self.env, self.inputs, self.limits = env, inputs, np.array(list(inputs.values())).T
        self.rng = check.generator(seed).spawn(1)[0]
        self.driver = driver = Driver(env, None, reader := NamedStateReader(env, {}))
        self.rest = np.tile(np.clip(0.0, *self.limits), (driver.count, 1))
        self._reset(None if seed is None else int(self.rng.integers(2**31)))
        first = driver.info
        driver.step(self.rest)
        self.observed = reader.observed
        self.reported: dict[str, Keys] = {}
        for info in (first, driver.info.get("final_info", {}) if driver.mode else {}, driver.info):
            self.reported |= info_entries(info, reader.rows[0], reader.observed)

    def follow(self, names: list[str]) -> None:
        """From now on these entries of ``info`` are the last states. One that a reset does not give is NaN there."""
        self.states = [*self.observed, *names]
        self.driver.reader = NamedStateReader(self.env, dict.fromkeys(names, math.nan))

    def starts(self) -> Array:
        return np.concatenate([self._reset() for _ in range(math.ceil(_STARTS / self.driver.count))])

    def trials(self, margins: Tape, fallback: Fallback | None) -> list[Trial]:
        size, trials = _FIRST_SIZE, []
        for _ in range(_TRIALS):
            trials.append(self._trial(size, margins, fallback, _TRIAL_STEPS))
            size = min(size * _GROWTH, _LARGEST_SIZE) if len(trials[-1].u) > _LOOKAHEAD else size
        return trials

    def at_rest(self, margins: Tape) -> Trial:
        return self._trial(0.0, margins, None, _RESTING_STEPS)

    def _trial(self, size: float, margins: Tape, fallback: Fallback | None, steps: int) -> Trial:
        """It ends with a reset, and so needs no way back from where it went."""
        driver, path, rewards = self.driver, [self._reset()], np.zeros(self.driver.count)
        inputs: list[Array] = []
        directions, cut = self.rng.uniform(-1, 1, self.rest.shape), False
        for _ in range(steps):
            held = self.rng.random(directions.shape) * _HOLD > 1
            directions = np.where(held, directions, self.rng.uniform(-1, 1, directions.shape))
            u = self.rest
            if fallback:
                u = fallback_actions(fallback, np.nan_to_num(path[-1]), self.states, self.inputs)
            dither = size * np.ptp(self.limits, axis=0) / 2 * directions
            applied, ends, _ = driver.step(np.clip(u + dither, *self.limits))
            path, inputs, rewards = [*path, ends], [*inputs, applied], rewards + driver.rewards
            cut = bool(driver.terminated.any()) or _nears_the_edge(path, margins)
            if cut or driver.ended.any():
                break
        return Trial(np.array(path), np.array(inputs), rewards, ~(margins(path[-1]).min(axis=1) >= 0), not cut)

    def _reset(self, seed: int | None = None) -> Array:
        driver = self.driver
        driver.reset(seed)
        while driver.waiting.any():  # a worker may still owe an autoreset
            driver.step(self.rest)
            driver.reset(seed)
        return driver.x


def _nears_the_edge(path: list[Array], margins: Tape) -> bool:
    first, before = (np.where(np.isnan(x), path[1], x) for x in (path[0], path[-2]))
    now, ahead = margins(path[-1]), margins(path[-1] + _LOOKAHEAD * (path[-1] - before))
    return not (np.minimum(now, ahead) >= np.maximum(_MARGIN_LEFT * margins(first), 0)).all()
