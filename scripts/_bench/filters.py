"""The risk filters that several parts of the benchmark time. Each is built once."""

import functools

from scbf.filters import RiskFilter
from scbf.scripts._system import System, load_system


def timed_systems(quick: bool) -> tuple[str, ...]:
    """The quadrotor's filter takes minutes to build."""
    return ("acc",) if quick else ("acc", "quadrotor")


@functools.cache
def learned_filter(name: str, seed: int) -> tuple[System, RiskFilter]:
    system = load_system(name)
    return system, RiskFilter(system.learn(30_000, seed), system.problem, 0.01, seed=seed)
