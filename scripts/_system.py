"""What a command's SYSTEM argument names: a built-in system or a problem file."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import ProblemFile, quote, read_problem_file
from scbf.envs import SDEEnv, SDEVectorEnv, _systems
from scbf.identification import Transitions, collect, identify
from scbf.scripts._episodes import AnyPolicy

_BUILT_IN: dict[str, tuple[Callable[[], _systems.System], str]] = {
    "acc": (_systems.acc, "cruise"),
    "nonlinear": (_systems.nonlinear, "zero"),
}
"""Each with the policy that the paper runs on it."""


@dataclasses.dataclass(frozen=True)
class System:
    name: str
    file: ProblemFile
    policy: AnyPolicy
    paper_safe: tuple[str, ...] | None = None
    """The barrier that the paper uses, where it is not the constraint itself."""

    @property
    def problem(self) -> Problem:
        return self.file.problem

    @property
    def paper_problem(self) -> Problem:
        return dataclasses.replace(self.problem, safe=self.paper_safe or self.problem.safe)

    @property
    def model(self) -> Model:
        if self.file.model is None:
            raise ScbfError(
                f"The problem file {self.name} has no [drift], so there is nothing to simulate. Add the equations, "
                "or learn a model with `scbf identify` and pass it to `scbf build`."
            )
        return self.file.model

    def env(self, render_mode: str | None = None) -> SDEEnv:
        return SDEEnv(self.model, self.problem, self.file.reward, render_mode=render_mode)

    def envs(self, count: int) -> SDEVectorEnv:
        return SDEVectorEnv(self.model, self.problem, self.file.reward, num_envs=count)

    def collect(self, steps: int, seed: int) -> Transitions:
        return collect(self.envs(max(min(steps // 100, 256), 1)), steps=steps, seed=seed)

    def learn(self, steps: int, seed: int) -> Model:
        """From the environment's steps alone."""
        return identify(self.collect(steps, seed), basis=self.file.basis)


def load_system(name: str) -> System:
    """``acc``, ``nonlinear``, either one's Gymnasium id, or the path of a TOML file."""
    short = name.casefold().removeprefix("scbf.envs:").removeprefix("scbf/").removesuffix("-v0")
    if short in _BUILT_IN:
        build, policy = _BUILT_IN[short]
        model, problem, reward = build()
        return System(
            short, ProblemFile(problem, model, reward), policy, ("(z - 10)**5 >= 0",) if short == "acc" else None
        )
    if not (Path(name).suffix or Path(name).exists()):
        raise ScbfError(f"Unknown system {quote(name)}. Use acc, nonlinear, or the path of a TOML problem file.")
    file = read_problem_file(name)
    return System(Path(name).stem, file, file.policy or "push")
