"""Log what the safety wrappers report through Stable-Baselines3's own logger."""

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from scbf.core import ScbfError


class SafetyCallback(BaseCallback):
    """Logs under ``safety/``, at the end of each rollout, totals since training began.

    They are ``episodes``, ``failures``, ``interventions`` and ``infeasible_steps``, their shares ``failure_rate``,
    ``intervention_rate`` and ``infeasible_rate``, and ``model_mismatch``. Pass it to ``learn`` as ``callback``.

    Attributes:
        steps, interventions, infeasible_steps: Counts of steps.
        episodes: How many have ended.
        failures: How many episodes have left the safe set, each counted once.
    """

    def __init__(self, verbose: int = 0) -> None:
        super().__init__(verbose)
        self.steps = self.episodes = self.failures = self.interventions = self.infeasible_steps = 0
        self._mismatch = False

    def _on_training_start(self) -> None:
        self._failed = np.zeros(self.training_env.num_envs, dtype=bool)

    def _on_step(self) -> bool:
        for i, (info, done) in enumerate(zip(self.locals["infos"], self.locals["dones"], strict=True)):
            if "intervened" not in info:
                raise ScbfError(
                    "SafetyCallback found no filter's report in info. Wrap the environment in SafetyWrapper."
                )
            self.steps += 1
            self.interventions += bool(info["intervened"])
            self.infeasible_steps += not info["feasible"]
            self._mismatch |= bool(info["model_mismatch"])
            if info["unsafe" if "unsafe" in info else "cost"] and not self._failed[i]:
                self._failed[i] = True
                self.failures += 1
            if done:
                self._failed[i] = False
                self.episodes += 1
        return True

    def _on_rollout_end(self) -> None:
        figures = {
            "episodes": self.episodes,
            "failures": self.failures,
            "interventions": self.interventions,
            "infeasible_steps": self.infeasible_steps,
            "failure_rate": self.failures / max(self.episodes + int(self._failed.sum()), 1),
            "intervention_rate": self.interventions / max(self.steps, 1),
            "infeasible_rate": self.infeasible_steps / max(self.steps, 1),
            "model_mismatch": int(self._mismatch),
        }
        for name, value in figures.items():
            self.logger.record(f"safety/{name}", value)
