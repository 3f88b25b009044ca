"""Read states by their names, from the observation and from ``info``."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from scbf.core._errors import ScbfError
from scbf.core._formulas.syntax import Keys
from scbf.core._gym import entries, layers, spaces
from scbf.core._gym.states import StateFunction, StateReader
from scbf.core._problem import Problem, domain
from scbf.core._support import checks
from scbf.core._support.checks import Array, Flags


class NamedStateReader(StateReader):
    """The states are all entries of the observation, and then some entries of ``info``.

    One that a reset gives keeps its value until the environment gives another. One that a reset does not give is a
    result of the step: every step must give it, and until the first its ``stand_in`` holds.

    Args:
        stand_ins: For each entry of ``info``, by its name.
    """

    def __init__(self, env: Any, stand_ins: Mapping[str, float]) -> None:
        super().__init__(env, None, None)
        self.observed, self.direct = observed_entries(env), False
        self.arrays = [keys for keys, _ in entries.parts(observation_space(env))]
        self.names, self.stand_ins = list(stand_ins), np.array(list(stand_ins.values()))
        self.rows: list[int | None] = [None] if self.batched_space is None else list(range(self.count))
        self.paths: dict[str, Keys] = {}
        self.latest, self.kept = np.tile(self.stand_ins, (self.count, 1)), np.zeros((self.count, len(self.names)), bool)

    def after_reset(self, observation: Any, info: Any, fresh: Flags) -> Array:
        x = super().after_reset(observation, info, fresh)
        for i in np.flatnonzero(fresh).tolist():
            self._start(i, info)
        return np.concatenate([x, self.latest], axis=1)

    def after_step(self, observation: Any, info: dict[str, Any], real: Flags) -> tuple[Array, Array]:
        ends, x = super().after_step(observation, info, real)
        restarted = info["_final_obs"] if ends is not x else ~real
        for i in np.flatnonzero(real).tolist():
            self._update(i, info.get("final_info", {}) if restarted[i] else info)
        results = self.latest.copy()
        for i in np.flatnonzero(restarted).tolist():
            self._start(i, info)
        ends = np.concatenate([ends, np.where(real[:, None], results, self.latest)], axis=1)
        return ends, np.concatenate([x, self.latest], axis=1)

    def _start(self, i: int, info: Mapping[str, Any]) -> None:
        for k, value in enumerate(self._look_up(i, info)):
            self.kept[i, k], self.latest[i, k] = value is not None, self.stand_ins[k] if value is None else value

    def _update(self, i: int, info: Mapping[str, Any]) -> None:
        for k, value in enumerate(self._look_up(i, info)):
            if value is not None:
                self.latest[i, k] = value
            elif not self.kept[i, k]:
                given = ", ".join(entries.of_info(info, self.rows[i], self.observed)) or "no numbers"
                raise ScbfError(
                    f"The state {self.names[k]} is no part of the observation, and this step's info gives no number "
                    f"for it. It gives {given}. Have the environment give it at the reset, or on every step."
                )

    def _look_up(self, i: int, info: Mapping[str, Any]) -> list[float | None]:
        if len(self.paths) < len(self.names):
            found = entries.of_info(info, self.rows[i], self.observed)
            self.paths |= {name: found[name] for name in self.names if name in found}
        return [
            entries.look_up(info, self.paths[name], self.rows[i]) if name in self.paths else None for name in self.names
        ]

    def _all(self, observation: Any) -> Array:
        return self._flat(observation, self.count)

    def _one(self, observation: Any) -> Array:
        return self._flat(observation, 1).ravel()

    def _flat(self, observation: Any, count: int) -> Array:
        arrays = [functools.reduce(operator.getitem, keys, observation) for keys in self.arrays]
        rows = [checks.floats(array, "The observation").reshape(count, -1) for array in arrays]
        return np.concatenate(rows, axis=1)[:, : len(self.observed)]


def reader_for(env: Any, problem: Problem | None, state: StateFunction | None) -> StateReader:
    """By name, if the states begin with the names of the observation's entries, as an inferred problem's do."""
    plain = StateReader(env, state, len(problem.states) if problem else None)
    if problem is None or state is not None or observation_space(env).shape == (plain.size,):
        return plain
    try:
        observed, names = list(observed_entries(env)), list(problem.states)
    except ScbfError:  # the plain reader says what is wrong with such an observation
        return plain
    if names[: len(observed)] != observed:
        return plain
    middles = domain(problem).start_box.mean(axis=0).tolist()
    return NamedStateReader(env, dict(zip(names[len(observed) :], middles[len(observed) :], strict=True)))


def observed_entries(env: Any) -> dict[str, Keys]:
    """An environment that has a problem of its own observes that problem's states."""
    space, own = observation_space(env), spaces.own_problem(env)
    if own and (space.shape == (len(own.states),) or _has_state_first(env)):
        return {name: (i,) for i, name in enumerate(own.states)}
    return entries.of_observation(space)


def _has_state_first(env: Any) -> bool:
    """Whether the observation is its own problem's state, and then readings that are only for an agent."""
    changed = any(layer.changes_observations for stack in layers.stacks(env) for layer in stack)
    same = observation_space(env) == observation_space(env.unwrapped)
    return bool(env.unwrapped.metadata.get("state_first")) and same and not changed


def observation_space(env: Any) -> Any:
    """That of one environment."""
    return env.single_observation_space if isinstance(env, VectorEnv) else env.observation_space
