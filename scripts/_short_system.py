"""A SYSTEM that is only a Gymnasium environment and its constraints, from which the rest is inferred."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import SyncVectorEnv, VectorEnv

from scbf.core import ScbfError
from scbf.core._internal import Array, Environment, Flags, ShortProblem, quote, read_short_problem
from scbf.envs import _registry
from scbf.filters import Decision
from scbf.filters._internal import Adapter, Step, VectorSupervised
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

    def judged(self, batch: VectorEnv, seed: int) -> VectorEnv:  # type: ignore[type-arg, unused-ignore]
        """With no filter, but with the ``info`` of one, which says when a step is unsafe."""
        problem = infer_task(batch, self.file.safe, None, seed, None).problem
        return VectorSupervised(batch, Adapter.checked(batch, problem, None, 0.0), _NoFilter())

    def _make(self) -> gym.Env[Any, Any]:
        return _registry.make(self.file.environment, self.trusted, self.file.horizon, None)


class _NoFilter:
    def begin(self, x: Array, fresh: Flags, layouts: Array) -> None:
        """It remembers nothing."""

    def decide(self, x: Array, proposals: Array, layouts: Array) -> Decision:
        return Decision(proposals, np.zeros(len(x), dtype=bool), np.ones(len(x), dtype=bool))

    def allowed(self, x: Array, layouts: Array) -> Flags:
        raise ScbfError("With no filter, no action is masked.")

    def review(self, step: Step) -> Mapping[str, Flags]:
        return {}


def system_to_train(name: str, safe: Sequence[str], modules: Sequence[str]) -> System | ShortSystem:
    """``safe`` are further constraints. A name that is no built-in system and no file is a Gymnasium id."""
    is_file = not built_in(name) and (Path(name).suffix.casefold() == ".toml" or Path(name).is_file())
    if is_file and (file := read_short_problem(name)):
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
