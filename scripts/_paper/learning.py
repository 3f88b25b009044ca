"""Learn each example as the paper does."""

import importlib.util
import time
from typing import NamedTuple

import numpy as np

from scbf.core import Model
from scbf.core._internal import Array, domain
from scbf.filters import DDSCBFFilter, Lyapunov
from scbf.identification import NoisePosterior, collect_replicates, identify_replicates
from scbf.scripts._paper.settings import PUBLISHED_ERRORS, Settings
from scbf.scripts._system import System

_BATCH = 20_000


class Learned(NamedTuple):
    model: Model
    noise: NoisePosterior
    seconds: float


def learn_bayesian(system: System, points: int, replicates: int, residuals: int, two_stage: bool, seed: int) -> Learned:
    """The time includes the sampling."""
    began = time.perf_counter()
    envs = system.envs(min(points * replicates, _BATCH))
    probed = collect_replicates(envs, points=points, replicates=replicates, two_stage=two_stage, seed=seed)
    data = system.collect(residuals, seed + 1)
    model = identify_replicates(probed, data)
    return Learned(model, NoisePosterior(model, data), time.perf_counter() - began)


def learn_neural(
    system: System, settings: Settings, goal: Lyapunov | None, seed: int
) -> tuple[DDSCBFFilter | None, float]:
    """The filter, if torch is installed, and the seconds that it took once torch was loaded."""
    if importlib.util.find_spec("torch") is None:
        return None, float("nan")
    importlib.import_module("scbf.filters._barrier.network")
    began = time.perf_counter()
    shield = DDSCBFFilter(
        system.model, system.paper_problem, system.envs(_BATCH),
        points=settings.neural_points, replicates=settings.neural_replicates, goal=goal, seed=seed,
    )  # fmt: skip
    return shield, time.perf_counter() - began


def drift_errors(system: System, settings: Settings, seed: int) -> dict[int, Array]:
    """For each K, the mean squared error of each entry of ``f`` at 100 fresh states. Shape (seeds, n)."""
    rng, errors = np.random.default_rng(seed), {}
    for replicates in PUBLISHED_ERRORS:
        rows = []
        for _ in range(settings.seeds):
            model = learn_bayesian(system, settings.points, replicates, 100, True, int(rng.integers(2**31))).model
            x = domain(system.problem).draw_safe(rng, 100)
            rows.append(np.mean((model.drift(x, [0]) - system.model.drift(x, [0])) ** 2, axis=0))
        errors[replicates] = np.array(rows)
    return errors
