"""What a command's SYSTEM argument names: a built-in system or a problem file."""

import dataclasses
from pathlib import Path

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import ProblemFile, quote, read_problem_file
from scbf.envs import SDEEnv, SDEVectorEnv
from scbf.envs._env import plant_of
from scbf.envs._scene import Scene
from scbf.envs._systems import SYSTEMS
from scbf.identification import Transitions, collect, identify
from scbf.scripts._episodes import AnyPolicy

BUILT_IN = ", ".join(define.__name__ for define in SYSTEMS.values())
_PAPER_POLICIES = {"acc": "cruise", "nonlinear": "zero"}
_PAPER_BARRIERS = {"acc": ("(z - 10)**5 >= 0",)}


@dataclasses.dataclass(frozen=True)
class System:
    name: str
    file: ProblemFile
    policy: AnyPolicy
    paper_safe: tuple[str, ...] | None = None
    """The barrier that the paper uses, where it is not the constraint itself."""
    scene: Scene | None = None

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
        env = SDEEnv(self.model, self.problem, self.file.reward, render_mode=render_mode)
        plant_of(env).scene = self.scene
        return env

    def envs(self, count: int) -> SDEVectorEnv:
        return SDEVectorEnv(self.model, self.problem, self.file.reward, num_envs=count)

    def collect(self, steps: int, seed: int) -> Transitions:
        return collect(self.envs(max(min(steps // 100, 256), 1)), steps=steps, seed=seed)

    def learn(self, steps: int, seed: int) -> Model:
        """From the environment's steps alone."""
        return identify(self.collect(steps, seed), basis=self.file.basis)


def load_system(name: str) -> System:
    """A registered system's short name or Gymnasium id, or the path of a TOML file."""
    asked = name.casefold().removeprefix("scbf.envs:").removeprefix("scbf/").removesuffix("-v0")
    for key, define in SYSTEMS.items():
        if asked in (short := define.__name__, key.casefold()):
            found = define()
            file = ProblemFile(found.problem, found.model, found.reward, found.basis, found.pilot)
            return System(short, file, found.pilot or _PAPER_POLICIES[short], _PAPER_BARRIERS.get(short), found.scene)
    if not (Path(name).suffix or Path(name).exists()):
        raise ScbfError(f"Unknown system {quote(name)}. Use {BUILT_IN}, or the path of a TOML problem file.")
    file = read_problem_file(name)
    return System(Path(name).stem, file, file.policy or "push")
