"""The runs of a comparison, as work that processes or a cluster can share."""

import dataclasses
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scbf.core import ScbfError
from scbf.filters import VectorSafetyWrapper
from scbf.scripts._agent import save_agent
from scbf.scripts._short_system import ShortSystem
from scbf.scripts._system import System
from .episodes import judged, run_test
from .learner import train_agent
from .online import OnlineRun
from .settings import Result, Settings

_ONE_AT_A_TIME = threading.Lock()
"""Stable-Baselines3 draws from a process's global generators, which a worker's threads would share."""


class Outcome(NamedTuple):
    """``result`` is the error's text if the run could not finish. ``files`` are a remote run's, by their endings."""

    settings: Settings
    result: Result | str
    files: dict[str, bytes]


@dataclasses.dataclass(frozen=True)
class Runs:
    """Each chunk is one run.

    Attributes:
        folder: Where the runs write. Without one they send their files back, as a cluster's workers must.
        keep: A learning wrapper's folder.
    """

    system: System | ShortSystem
    settings: list[Settings]
    folder: Path | None
    keep: Path | None
    say: Callable[[str], None]

    @property
    def chunks(self) -> int:
        return len(self.settings)

    def run(self, chunk: int) -> Outcome:
        settings = self.settings[chunk]
        with _ONE_AT_A_TIME, tempfile.TemporaryDirectory(prefix="scbf-") as scratch:
            try:
                result: Result | str = self._train(settings, self.folder or Path(scratch))
            except ScbfError as error:
                result = str(error)
            stem = settings.path(Path(), "").name
            files = {path.name.removeprefix(stem): path.read_bytes() for path in Path(scratch).iterdir()}
        return Outcome(settings, result, files)

    def _train(self, settings: Settings, folder: Path) -> Result:
        system, batch, began = self.system, self.system.envs(settings.envs), time.perf_counter()
        shield, history, endings = None, [], [".zip"]
        if settings.mode == "online":
            run = OnlineRun(system, batch, settings, self.keep, self.say)
            training, endings = run.train(settings.path(folder, "-data.npz")), ["-data.npz", ".zip"]
            problem, shield, history = run.envs.problem, run.envs.shield, np.array(run.history, np.float64).tolist()
        elif settings.mode == "filtered":
            assert isinstance(system, System) and settings.transitions and settings.risk
            problem, model = system.problem, system.learn(settings.transitions, settings.seed)
            shield = system.risk_filter(model, settings.risk, settings.seed)
            training = train_agent(VectorSafetyWrapper(batch, shield, penalty=settings.penalty or 0.0), settings)
        else:
            problem = (
                system.inferred_problem(batch, settings.seed) if isinstance(system, ShortSystem) else system.problem
            )
            training = train_agent(judged(batch, problem), settings)
        findings = training.findings | {"seconds": time.perf_counter() - began}

        def act(observations: Any) -> Any:
            return training.learner.predict((observations - training.mean) / training.spread, deterministic=True)[0]

        tests = {"without_filter": None} | ({"with_filter": shield} if shield else {})
        for key, guard in tests.items() if settings.test_episodes else ():
            findings[key] = run_test(act, system.envs, problem, guard, settings.test_episodes, settings.seed)
        save_agent(settings.path(folder, ".zip"), training.learner, training.mean, training.spread)
        if shield:
            shield.save(settings.path(folder, ".npz"))
        return Result(settings, training.episodes, findings, history, endings + [".npz"] * bool(shield))
