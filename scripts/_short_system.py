"""A SYSTEM that is only a Gymnasium environment and its constraints, from which the rest is inferred."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.vector import SyncVectorEnv, VectorEnv

from scbf.core import Problem, ScbfError
from scbf.core._internal import Environment, ShortProblem, quote, read_short_problem, spaces
from scbf.envs import _registry
from scbf.envs._tasks import TASKS, task_named
from scbf.learning._internal import infer_task
from scbf.scripts._system import System, built_in, load_system, look_in_current_folder, opened


@dataclasses.dataclass(frozen=True)
class ShortSystem:
    """Its episodes, rewards and observations are the environment's own."""

    name: str
    file: ShortProblem
    trusted: tuple[str, ...]

    def envs(self, count: int) -> VectorEnv:  # type: ignore[type-arg, unused-ignore]
        return SyncVectorEnv([self._make] * count)

    def stated_problem(self, batch: VectorEnv) -> Problem | None:  # type: ignore[type-arg, unused-ignore]
        """The environment's own, if that already has all the constraints."""
        own = spaces.own_problem(batch)
        return own if own and set(self.file.safe) <= set(own.safe) else None

    def inferred_problem(self, batch: VectorEnv, seed: int) -> Problem:  # type: ignore[type-arg, unused-ignore]
        return self.stated_problem(batch) or infer_task(batch, self.file.safe, None, seed, None).problem

    def _make(self) -> gym.Env[Any, Any]:
        return _registry.make(self.file.environment, self.trusted, self.file.horizon, None)


def system_to_train(name: str, safe: Sequence[str], modules: Sequence[str]) -> System | ShortSystem:
    """``safe`` are further constraints. A name that is no built-in system, task or file is a Gymnasium id."""
    is_file = not built_in(name) and (Path(name).suffix.casefold() == ".toml" or Path(name).is_file())
    if key := task_named(name):
        task = ShortProblem(Environment(TASKS[key].id, {}, None), (*TASKS[key].safe, *safe))
        short = ShortSystem(key, task, tuple(modules))
    elif is_file and (file := read_short_problem(name)):
        short = ShortSystem(Path(name).stem, dataclasses.replace(file, safe=(*file.safe, *safe)), tuple(modules))
    elif not (is_file or built_in(name)) and (safe or name in gym.registry):
        if not safe:
            raise ScbfError(f'Say what is safe on {quote(name)}, as in --safe "obs[0] <= 1" --online.')
        label = name.rpartition(":")[2].replace("/", "-")
        short = ShortSystem(label, ShortProblem(Environment(name, {}, None), tuple(safe)), tuple(modules))
    else:
        system = load_system(name)
        if safe:
            system = system.with_file(problem=dataclasses.replace(system.problem, safe=(*system.problem.safe, *safe)))
        return opened(system, modules)
    look_in_current_folder(modules)
    return short
