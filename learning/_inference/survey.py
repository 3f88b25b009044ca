"""The first resets and steps of an environment of which nothing is known."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from scbf.core._internal import (
    ActionBox,
    Array,
    Constraints,
    Flags,
    Keys,
    LayoutReader,
    NamedStateReader,
    check,
    entry,
    info_entries,
    spaces,
)
from scbf.identification._internal import Driver
from .._exploration.commands import Directions, Fallback, FallbackInputs, Modulator
from .constraints import Named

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
_ANY = 1e30
"""Parameters have no ranges yet."""
TURNS = (-math.pi, math.pi), (0, math.tau)
"""The ranges in which an angle is usually given."""
_MOST_OF_A_TURN, _NEAR_A_SEAM = 0.8, 0.1
"""A state may be an angle if its starts span this share of a turn. It is tried from so many radians of its end."""
_SEAM_STARTS, _SEAM_TRIALS = 600, 16
"""The most resets and trials that are spent on that. About 3% of the starts are near enough."""


class Trial(NamedTuple):
    """One short episode of each environment.

    Attributes:
        x: The states, shape (steps + 1, environments, n).
        u: The inputs, shape (steps, environments, m).
        margins: Those of the states, shape (steps + 1, environments, constraints).
        rewards, failed: For each environment, its sum, and whether its last step left the safe set.
        whole: Whether it was neither cut short nor terminated.
    """

    x: Array
    u: Array
    margins: Array
    rewards: Array
    failed: Flags
    whole: bool


class Survey:
    """Making one takes a single step, with no action, to see what ``info`` holds.

    Attributes:
        observed, reported: The entries of the observation and of ``info``, by name.
        seen: The least and the greatest value of each parameter so far, shape (2, parameters).
    """

    def __init__(self, env: spaces.AnyEnv, inputs: dict[str, tuple[float, float]], seed: int | None) -> None:
        self.env, self.inputs, self.rng = env, list(inputs), check.generator(seed).spawn(1)[0]
        self.driver = driver = Driver(env, None, reader := NamedStateReader(env, {}))
        actions = driver.actions.choices or ActionBox(np.array(list(inputs.values())).T)
        self.rest = np.tile(np.clip(0.0, *actions.limits), (driver.count, 1))
        self.modulator, self.row = Modulator(Directions(actions), driver.count), reader.rows[0]
        self._reset(None if seed is None else int(self.rng.integers(2**31)))
        first = driver.info
        driver.step(self.rest)
        self.observed, self.infos = reader.observed, [first, driver.info]
        self.reported: dict[str, Keys] = {}
        for info in (first, driver.info.get("final_info", {}) if driver.mode else {}, driver.info):
            self.reported |= info_entries(info, self.row, reader.observed)

    def is_list(self, key: str) -> bool:
        """Whether resets and steps give a vector under this key, which does not always hold exactly one number."""
        if any(len(self._shape(info, key)) != 1 for info in self.infos):
            return False
        for _ in range(_STARTS):
            if self._shape(self.driver.info, key) != (1,):
                return True
            self._reset()
        return False

    def follow(self, safe: Named) -> None:
        """From now on the entries of ``info`` that ``safe`` names are the last states, or else its parameters.

        A state that a reset does not give is NaN there.
        """
        names = [
            name for name in self.reported if name not in safe.parameters and any(name in used for used in safe.uses)
        ]
        self.states = [*self.observed, *names]
        self.driver.reader = NamedStateReader(self.env, dict.fromkeys(names, math.nan))
        self.constraints = Constraints(safe.texts, tuple(self.states), (), None, safe.parameters)
        anywhere = (np.outer([-_ANY, _ANY], np.ones(len(part))) for part in (safe.parameters, self.states))
        self.parameters = entry.Parameters(safe.parameters, next(anywhere), self.constraints, next(anywhere))
        self.layouts = LayoutReader(self.env, self.parameters)
        self.seen = np.outer([np.inf, -np.inf], np.ones(len(safe.parameters)))

    def starts(self) -> Array:
        return np.concatenate([self._start() for _ in range(math.ceil(_STARTS / self.driver.count))])

    def trials(self, fallback: Fallback | None) -> list[Trial]:
        size, trials = _FIRST_SIZE, []
        for _ in range(_TRIALS):
            trials.append(self._trial(self._start(), size, fallback, _TRIAL_STEPS))
            size = min(size * _GROWTH, _LARGEST_SIZE) if len(trials[-1].u) > _LOOKAHEAD else size
        return trials

    def across_seams(self, starts: Array, known: Flags, fallback: Fallback | None) -> list[Trial]:
        """Trials that begin at the end of a turn, for each state that starts all over one and may be an angle."""
        trials: list[Trial] = []
        for turn in TURNS:
            inside = ((starts >= turn[0]) & (starts <= turn[1])).all(axis=0)
            for i in np.flatnonzero(inside & (np.ptp(starts, axis=0) > _MOST_OF_A_TURN * math.tau) & ~known):
                tried = 0
                for _ in range(_SEAM_STARTS // self.driver.count + _TRIALS):
                    if np.abs((x := self._start())[:, i, None] - turn).min() < _NEAR_A_SEAM:
                        trials.append(self._trial(x, _LARGEST_SIZE, fallback, _TRIAL_STEPS))
                        values, tried = trials[-1].x[..., i], tried + 1
                        if tried == _SEAM_TRIALS or np.ptp(values, axis=0).max() > math.pi or not within(values, turn):
                            break
        return trials

    def at_rest(self) -> Trial:
        return self._trial(self._start(), 0.0, None, _RESTING_STEPS)

    def _trial(self, start: Array, size: float, fallback: Fallback | None, steps: int) -> Trial:
        """It ends with a reset, and so needs no way back from where it went. At a ``size`` of 0 it takes no action."""
        driver, path, rewards = self.driver, [start], np.zeros(self.driver.count)
        directions, everyone = self.modulator.directions, np.ones(driver.count, dtype=bool)
        own = FallbackInputs(fallback, driver.actions, self.states, self.inputs) if fallback else None
        usual = directions.idle if driver.actions.sizes else directions.of(self.rest)
        inputs: list[Array] = []
        dither, layouts, cut = self.rng.uniform(-1, 1, self.rest.shape), [self.layouts.now], False
        self.modulator.begin(everyone)
        for _ in range(steps):
            held = self.rng.random(dither.shape) * _HOLD > 1
            dither = np.where(held, dither, self.rng.uniform(-1, 1, dither.shape))
            commands = (directions.of(own(np.nan_to_num(path[-1]))) if own else usual) + size * dither
            applied, ends, _ = driver.step(self.modulator(commands, everyone, self.rng) if size else self.rest)
            path, inputs, rewards = [*path, ends], [*inputs, applied], rewards + driver.rewards
            layouts.append(self._note(self.layouts.after_step(driver.info)))
            cut = bool(driver.terminated.any()) or self._nears_the_edge(path, layouts[-1])
            if cut or driver.ended.any():
                break
        x = np.array(path)
        margins = np.array(list(map(self._margins, np.where(np.isnan(x), x[1], x), layouts)))
        failed = ~(self._margins(x[-1], layouts[-1]).min(axis=1) >= 0)
        return Trial(x, np.array(inputs), margins, rewards, failed, not cut)

    def _margins(self, x: Array, layouts: Array) -> Array:
        """Of the fixed constraints, and then of the others for their nearest entries."""
        nearest = self.parameters.evaluate(self.parameters.h, x, layouts).min(axis=1, initial=np.inf)
        return np.hstack([self.constraints.margins(x), nearest])

    def _nears_the_edge(self, path: list[Array], layouts: Array) -> bool:
        first, before = (np.where(np.isnan(x), path[1], x) for x in (path[0], path[-2]))
        points = first, path[-1], path[-1] + _LOOKAHEAD * (path[-1] - before)
        then, now, ahead = (self._margins(x, layouts) for x in points)
        return not (np.minimum(now, ahead) >= np.maximum(_MARGIN_LEFT * then, 0)).all()

    def _start(self) -> Array:
        x = self._reset()
        self._note(self.layouts.after_reset(self.driver.info, np.ones(len(x), dtype=bool)))
        return x

    def _note(self, layouts: Array) -> Array:
        self.seen[0] = np.fmin(self.seen[0], np.fmin.reduce(layouts, axis=(0, 1), initial=np.inf))
        self.seen[1] = np.fmax(self.seen[1], np.fmax.reduce(layouts, axis=(0, 1), initial=-np.inf))
        return layouts

    def _reset(self, seed: int | None = None) -> Array:
        driver = self.driver
        driver.reset(seed)
        while driver.waiting.any():  # a worker may still owe an autoreset
            driver.step(self.rest)
            driver.reset(seed)
        return driver.x

    def _shape(self, info: Mapping[str, Any], key: str) -> tuple[int, ...]:
        """Of the first environment's value. Empty if it has none, or none of numbers."""
        try:
            return np.asarray(info[key] if self.row is None else info[key][self.row], dtype=np.float64).shape
        except (LookupError, TypeError, ValueError):
            return ()


def within(values: Array, turn: tuple[float, float]) -> Any:
    """Whether all of them lie in a turn, as far as single precision can say."""
    return np.nanmax(np.abs(values - np.mean(turn))) <= math.pi + 1e-6
