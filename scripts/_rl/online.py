"""Train an agent behind a filter that is learned meanwhile."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np
from gymnasium.vector import VectorEnv

from scbf.core import ScbfError
from scbf.filters import RiskFilter
from scbf.learning import VectorLearningWrapper
from scbf.scripts._short_system import ShortSystem
from scbf.scripts._system import System
from .learner import Training, train_agent
from .settings import EPISODE, Settings

_LISTED_STATES = 12


class OnlineRun:
    """Says so whenever the filter changes."""

    def __init__(
        self, system: System | ShortSystem, batch: VectorEnv, settings: Settings, keep: Path | None,
        say: Callable[[str], None],
    ) -> None:  # fmt: skip
        assert settings.risk is not None and settings.penalty is not None
        self.settings, self.say, self.said = settings, say, ""
        resumes, problem = bool(keep and keep.is_dir() and any(keep.glob("steps-*.npz"))), system.stated_problem(batch)
        safe = system.file.safe if isinstance(system, ShortSystem) and not problem else None
        self.envs = VectorLearningWrapper(
            batch, problem, settings.risk, basis=system.file.basis, seed=settings.seed, folder=keep,
            safe=safe, penalty=settings.penalty,
        )  # fmt: skip
        self.shown: RiskFilter | None = None
        self.history = self.envs.history
        """Without the episodes that the end of training cut short."""
        surveyed = [(0, one.steps, one.reward, 1, one.steps, 0) for one in self.history if not resumes]
        self.surveyed = np.array(surveyed, EPISODE)
        """Those that failed while the problem was inferred, before the agent's first step."""

    def train(self, data: Path) -> Training:
        """The steps are written to ``data`` however it ends."""
        if self.envs.shield is None:
            self.say("Holding the plant near its start, to learn it. Nothing is promised until a certificate.")
        try:
            result = train_agent(self.envs, self.settings, self._announce)
        except ScbfError as error:
            raise ScbfError(f"{error} They are saved as {data.name}.") from error
        finally:
            self.envs.data.save(data)
        history = self.history = self.envs.history[: len(self.history) + len(result.episodes)]
        if not any(episode.certified or episode.region for episode in history):
            self.say("No episode was certified, so the agent never had control. Give more --steps.")
        findings = result.findings | {
            "uncertified_episodes": sum(not episode.certified for episode in history),
            "uncertified_failures": sum(episode.failed and not episode.certified for episode in history),
            "region": history[-1].region if history else 0.0,
        }
        return dataclasses.replace(result, episodes=np.concatenate([self.surveyed, result.episodes]), findings=findings)

    def _announce(self) -> None:
        shield = self.envs.shield
        if (shield and shield.model) is (self.shown and self.shown.model):  # a measured one's caps move all the time
            return
        if (choice := self.envs.choice) != self.said:
            self.said = choice
            self.say(choice)
        self.shown, history = shield, self.envs.history
        so_far = f"After {len(history):,} episodes, {sum(episode.failed for episode in history)} of them failed"
        if shield is None:
            self.say(f"{so_far}: the certificate is withdrawn.")
            return
        if (certificate := shield.certificate).kind == "measured":
            self.say(f"{so_far}: a new network. The risk measured is at most {certificate.least_risk:.2%}.")
            return
        ranges = [f"{name} {low:.3g} to {high:.3g}" for name, (low, high) in shield.problem.states.items()]
        box = ", ".join(ranges) if len(ranges) <= _LISTED_STATES else f"{len(ranges)} states"
        self.say(f"{so_far}: a {shield.certificate.kind} certificate, for {box}.")
