"""Training runs in a process of its own, since JAX starts threads that would break the user's later forks."""

import os
import pickle
import subprocess
import sys
import tempfile
from typing import NamedTuple

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, progress
from ..attackers import Plans
from .rule import Learned

_SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "CUDA_VISIBLE_DEVICES": "",
    "JAX_ENABLE_X64": "1",
    "JAX_TRACEBACK_FILTERING": "off",
    "OPENBLAS_NUM_THREADS": "1",
}
"""The user's own settings of JAX, and their GPU, take no part. These networks are too small to gain from one."""


class Budget(NamedTuple):
    """Updates of the policy; rounds of relabelling; and for each round, new states and updates of the value."""

    policy_steps: int
    rounds: int
    states: int
    value_steps: int
    width: int

    def warm(self) -> "Budget":
        """For networks that start from those of an earlier filter."""
        return self._replace(policy_steps=self.policy_steps // 2, rounds=(self.rounds + 1) // 2)


def budget_for(model: Model) -> Budget:
    if len(model.states) <= 8:
        return Budget(1000, 7, 14_000, 2000, 64)
    return Budget(1400, 7, 20_000, 3500, 80)


class Job(NamedTuple):
    model: Model
    problem: Problem
    radius: float
    budget: Budget
    seed: int
    spread: Array | None = None
    """How far the true state is from the one that the rule sees, as a covariance."""
    earlier: Learned | None = None
    """Networks to start from."""


class Result(NamedTuple):
    learned: Learned
    plans: Plans | None
    """The attackers that evolved in training. None if no value was fitted: no rounds, or a hopeless backup."""


def train(job: Job, title: str) -> Result:
    """The worker sends the share that is done, time and again, and then the result."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    environment |= _SETTINGS | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    command = [sys.executable, "-P", "-m", f"{__package__}.worker"]
    with tempfile.TemporaryFile() as asked, tempfile.TemporaryFile() as errors, progress(title) as report:
        pickle.dump(job, asked)
        asked.seek(0)
        with subprocess.Popen(command, stdin=asked, stdout=subprocess.PIPE, stderr=errors, env=environment) as worker:
            assert worker.stdout is not None
            try:
                while not isinstance(message := pickle.load(worker.stdout), Result):
                    report(message)
                return message
            except (EOFError, pickle.UnpicklingError):
                status = worker.wait()
            finally:
                worker.kill()
        errors.seek(0)
        last = errors.read().decode(errors="replace").strip().rpartition("\n")[2] if status > 0 else ""
    raise ScbfError(f"Training the backup stopped with status {status}. {last or 'It may have run out of memory.'}")
