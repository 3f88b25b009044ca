"""What a command's SYSTEM argument names: a registered system or a problem file."""

import contextlib
import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.vector import SyncVectorEnv, VectorEnv

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import ProblemFile, quote, read_problem_file
from scbf.envs import SDEEnv, SDEVectorEnv
from scbf.envs._env import plant_of
from scbf.envs._external import ExternalEnv, ExternalPlant
from scbf.envs._scene import Scene
from scbf.envs._systems import SYSTEMS
from scbf.envs._tasks import task_named
from scbf.filters import RiskFilter
from scbf.identification import Transitions, collect, identify
from scbf.scripts._episodes import AnyPolicy

BUILT_IN = ", ".join(define.__name__ for define in SYSTEMS.values())
_PAPER_POLICIES = {"acc": "cruise", "nonlinear": "zero"}
_PAPER_BARRIERS = {"acc": ("(z - 10)**5 >= 0",)}


@dataclasses.dataclass(frozen=True)
class System:
    """A problem, and the true system behind it.

    Attributes:
        policy: What runs unless another is chosen.
        paper_safe: The barrier that the paper uses, where it is not the constraint itself.
        trusted: The modules that may be imported for the file's environment.
    """

    name: str
    file: ProblemFile
    policy: AnyPolicy
    paper_safe: tuple[str, ...] | None = None
    scene: Scene | None = None
    trusted: tuple[str, ...] = ()

    @property
    def problem(self) -> Problem:
        return self.file.problem

    @property
    def paper_problem(self) -> Problem:
        return dataclasses.replace(self.problem, safe=self.paper_safe or self.problem.safe)

    @property
    def greedy(self) -> AnyPolicy:
        """A policy that makes for the edge."""
        return self.file.policy or "push"

    @property
    def truth(self) -> str:
        return self.file.environment.id if self.file.environment else "the true system"

    @property
    def model(self) -> Model:
        if self.file.model is None:
            raise ScbfError(
                f"The problem file {self.name} has no [drift] and no [environment], so there is nothing to simulate. "
                "Add one of them, or learn a model with `scbf identify` and pass it to `scbf build`."
            )
        return self.file.model

    def with_file(self, **changes: Any) -> "System":
        return dataclasses.replace(self, file=dataclasses.replace(self.file, **changes))

    def external(self) -> ExternalPlant | None:
        named = self.file.environment
        return ExternalPlant(named, self.problem, self.file.reward, self.trusted) if named else None

    def env(self, render_mode: str | None = None) -> gym.Env[Any, Any]:
        if plant := self.external():
            return ExternalEnv(plant, render_mode)
        env = SDEEnv(self.model, self.problem, self.file.reward, layout=self.file.layout, render_mode=render_mode)
        plant_of(env).scene = self.scene
        return env

    def envs(self, count: int) -> VectorEnv:  # type: ignore[type-arg, unused-ignore]
        if plant := self.external():
            return SyncVectorEnv([lambda: ExternalEnv(plant)] * count)
        return SDEVectorEnv(self.model, self.problem, self.file.reward, num_envs=count, layout=self.file.layout)

    def stated_problem(self, batch: VectorEnv) -> Problem:  # type: ignore[type-arg, unused-ignore]
        return self.problem

    def collect(self, steps: int, seed: int) -> Transitions:
        plant = self.external()
        env = ExternalEnv(plant, ends_on_failure=False) if plant else self.envs(max(min(steps // 100, 256), 1))
        with contextlib.closing(env):
            return collect(env, steps=steps, seed=seed)

    def learn(self, steps: int, seed: int) -> Model:
        """From the environment's steps alone."""
        return identify(self.collect(steps, seed), basis=self.file.basis)

    def risk_filter(self, model: Model, risk: float, seed: int, **options: Any) -> RiskFilter:
        if self.file.entries:
            options["entries"] = self.file.entries
        return RiskFilter(model, self.problem, risk, seed=seed, **options)


def built_in(name: str) -> System | None:
    """By its short name or its Gymnasium id."""
    asked = name.casefold().removeprefix("scbf.envs:").removeprefix("scbf/").removesuffix("-v0")
    for key, define in SYSTEMS.items():
        if asked in (short := define.__name__, key.casefold()):
            found = define()
            file = ProblemFile(found.problem, found.model, found.reward, found.basis, found.pilot)
            return System(short, file, found.pilot or _PAPER_POLICIES[short], _PAPER_BARRIERS.get(short), found.scene)
    return None


def load_system(name: str) -> System:
    """A built-in system, or the path of a TOML file. No environment is made."""
    if system := built_in(name):
        return system
    if task_named(name) and not Path(name).is_file():
        raise ScbfError(
            f"{name} is a benchmark task, which only train takes. Run: scbf train {name} --online --compare"
        )
    if not (Path(name).suffix or Path(name).exists()):
        hint = ", with this id under [environment]" if name in gym.registry else ""
        raise ScbfError(f"Unknown system {quote(name)}. Use {BUILT_IN}, or the path of a TOML problem file{hint}.")
    file = read_problem_file(name)
    return System(Path(name).stem, file, file.policy or "push")


def opened(system: System, modules: Sequence[str] | None) -> System:
    """The system, ready to run: ``modules`` are those of ``--import``, and its environment has been tried."""
    system = dataclasses.replace(system, trusted=tuple(modules or ()))
    if plant := system.external():
        look_in_current_folder(modules)
        plant.check()
    elif modules:
        raise ScbfError("--import applies only to a problem file with an [environment]. Leave it out.")
    return system


def look_in_current_folder(modules: Sequence[str] | None) -> None:
    if modules and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # last, so that nothing here stands in for an installed package
