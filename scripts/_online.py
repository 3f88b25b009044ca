"""Train an agent behind a filter that is learned meanwhile. Importing this needs the ``rl`` extra."""

from pathlib import Path
from typing import Any

from gymnasium.vector import VectorEnv

from scbf.core import ScbfError
from scbf.filters import RiskFilter
from scbf.learning import VectorLearningWrapper
from scbf.scripts._output import Output
from scbf.scripts._short_system import ShortSystem
from scbf.scripts._system import System
from scbf.scripts._training import Training, train_agent

_LISTED_STATES = 12


class OnlineRun:
    """Says so whenever the filter changes."""

    def __init__(
        self,
        system: System | ShortSystem,
        batch: VectorEnv,
        risk: float,
        penalty: float,
        seed: int,
        folder: Path | None,
        output: Output,
    ) -> None:
        self.system, self.seed, self.output = system, seed, output
        problem, safe = (None, system.file.safe) if isinstance(system, ShortSystem) else (system.problem, None)
        self.envs = VectorLearningWrapper(
            batch, problem, risk, safe=safe, basis=system.file.basis, seed=seed, folder=folder, penalty=penalty
        )
        self.said = ""
        self.shown: RiskFilter | None = None
        self.history = self.envs.history
        """Without the episodes that the end of training cut short."""

    def train(self, algorithm: str, steps: int, data: Path) -> Training:
        """The steps are written to ``data`` however it ends."""
        if self.envs.shield is None:
            self.output.say("Holding the plant near its start, to learn it. Nothing is promised until a certificate.")
        try:
            result = train_agent(self.system, self.envs, algorithm, steps, self.seed, self._announce)
        except ScbfError as error:
            raise ScbfError(f"{error} They are saved as {data}.") from error
        finally:
            self.envs.data.save(data)
        self.output.wrote(data)
        self.history = self.envs.history[: len(self.history) + len(result.episodes)]
        if not any(episode.certified or episode.region for episode in self.history):
            self.output.say("No episode was certified, so the agent never had control. Give more --steps.")
        return result

    def summary(self) -> dict[str, Any]:
        history = self.history
        return {
            "uncertified_episodes": sum(not episode.certified for episode in history),
            "uncertified_failures": sum(episode.failed and not episode.certified for episode in history),
            "region": history[-1].region if history else 0.0,
        }

    def _announce(self) -> None:
        shield = self.envs.shield
        if (shield and shield.model) is (self.shown and self.shown.model):  # a measured one's caps move all the time
            return
        if (choice := self.envs.choice) != self.said:
            self.said = choice
            self.output.say(choice)
        self.shown, history = shield, self.envs.history
        so_far = f"After {len(history):,} episodes, {sum(episode.failed for episode in history)} of them failed"
        if shield is None:
            self.output.say(f"{so_far}: the certificate is withdrawn.")
            return
        if (certificate := shield.certificate).kind == "measured":
            self.output.say(f"{so_far}: a new network. The risk measured is at most {certificate.least_risk:.2%}.")
            return
        ranges = [f"{name} {low:.3g} to {high:.3g}" for name, (low, high) in shield.problem.states.items()]
        box = ", ".join(ranges) if len(ranges) <= _LISTED_STATES else f"{len(ranges)} states"
        self.output.say(f"{so_far}: a {shield.certificate.kind} certificate, for {box}.")
