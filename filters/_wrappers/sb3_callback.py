"""Log what the safety wrappers report through Stable-Baselines3's own logger."""

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from scbf.core import ScbfError

_COUNTS = ("steps", "interventions", "infeasible_steps", "failures")


class SafetyCallback(BaseCallback):
    """Logs under ``safety/``, at the end of each rollout, totals since training began.

    They are ``episodes``, ``failures``, ``interventions`` and ``infeasible_steps``, their shares ``failure_rate``,
    ``intervention_rate`` and ``infeasible_rate``, and ``model_mismatch``. Pass it to ``learn`` as ``callback``.

    Attributes:
        steps, interventions, infeasible_steps: Counts of the plant's steps, of which an action repeat takes several.
        episodes: How many have ended.
        failures: How many episodes have left the safe set, each counted once.
    """

    def __init__(self, verbose: int = 0) -> None:
        super().__init__(verbose)
        self.steps = self.episodes = self.failures = self.interventions = self.infeasible_steps = 0
        self._mismatch, self._open_failures = False, 0

    def _on_training_start(self) -> None:
        if not self.training_env.has_attr("_tally"):
            raise ScbfError("SafetyCallback found no filter to report on. Wrap the environment in SafetyWrapper.")
        self._counted = self._read()

    def _on_step(self) -> bool:
        infos, ended = self.locals["infos"], int(np.count_nonzero(self.locals["dones"]))
        self.episodes += ended
        self._mismatch |= any(info.get("model_mismatch") for info in infos)
        if ended or any(info.get("unsafe", info.get("cost")) for info in infos):  # asking workers takes time
            self._count()
        return True

    def _on_training_end(self) -> None:
        self._count()

    def _read(self) -> dict[str, int]:
        """The wrappers' own totals. An ``info`` would show only the last of several repeated steps."""
        tallies = {id(tally): tally for tally in self.training_env.get_attr("_tally")}.values()  # a batch shares one
        self._open_failures = sum(int(tally.failed.sum()) for tally in tallies)
        return {name: sum(getattr(tally, name) for tally in tallies) for name in _COUNTS}

    def _count(self) -> None:
        before, self._counted = self._counted, self._read()
        for name in _COUNTS:
            setattr(self, name, getattr(self, name) + self._counted[name] - before[name])

    def _on_rollout_end(self) -> None:
        self._count()
        figures = {
            "episodes": self.episodes,
            "failures": self.failures,
            "interventions": self.interventions,
            "infeasible_steps": self.infeasible_steps,
            "failure_rate": self.failures / max(self.episodes + self._open_failures, self.failures, 1),
            "intervention_rate": self.interventions / max(self.steps, 1),
            "infeasible_rate": self.infeasible_steps / max(self.steps, 1),
            "model_mismatch": int(self._mismatch),
        }
        for name, value in figures.items():
            self.logger.record(f"safety/{name}", value)
