"""Build the computed filter: solve, set the allowance, check by simulation, or refuse and say why."""

import numpy as np

from scbf.core import Model, Problem, RiskUnreachable
from scbf.core._progress import progress
from scbf.core._simulation import Policy, rollout
from scbf.core._statistics import lower_bound, upper_bound
from scbf.filters._certificate import Certificate, computed_certificate, refusal
from scbf.filters._computed import TableFilter
from scbf.filters._credible import credible_radius
from scbf.filters._grid import check_open_edges, choose_grid
from scbf.filters._hostile import riskiest_policy
from scbf.filters._iteration import Solution, solve
from scbf.filters._recovery import recovery_table
from scbf.filters._table_search import LOST

_NODES = {1: 4_000, 2: 160_000, 3: 1_200_000}
_WORK = {1: 2e8, 2: 6e8, 3: 2e9}
"""Nodes times sweeps, at most."""
_CHECK_STEPS = 450_000


def compute(
    model: Model, problem: Problem, risk: float, confidence: float, rng: np.random.Generator
) -> tuple[TableFilter, Certificate]:
    check_open_edges(problem)
    radius, n = credible_radius(model, problem, confidence), len(problem.states)
    # A long horizon usually means small steps, and so many sweeps: leave room for them.
    nodes = int(np.clip(_WORK[n] / (3 * problem.horizon), _NODES[n] / 8, _NODES[n]))
    solution = _solve(model, problem, nodes, radius, risk, "Computing the barrier")
    recovery = recovery_table(model, problem, solution)
    # The filter gives up on states whose risk is LOST or more, which the bound must count as failures.
    allowance = (LOST * risk - solution.start) / problem.horizon - solution.leak
    barrier = solution.grid, solution.table
    shield = TableFilter(model, problem, barrier, recovery, solution.actions, radius, max(allowance, 0.0))
    if allowance < 0:
        raise _refuse(shield, solution, risk, rng)

    episodes = int(np.clip(_CHECK_STEPS / problem.horizon, 100, 5000))
    for _ in range(4):
        failures = _count_failures(shield, riskiest_policy(shield, rng), episodes, rng)
        if lower_bound(failures, episodes, 0.99) <= risk:
            found = solution.least_risk / LOST, solution.grid.shape, failures, episodes
            return shield, computed_certificate(model, problem, risk, confidence, *found)
        shield.allowance /= 4
    raise refusal(risk, upper_bound(failures, episodes, confidence), "grid")


def _solve(model: Model, problem: Problem, nodes: int, radius: float, risk: float, title: str, effort: float = 1.0) -> Solution:
    grid = choose_grid(model, problem, nodes)
    sweeps = min(effort * _WORK[len(grid.shape)] / np.prod(grid.shape), 3000 + 20 * problem.horizon)
    with progress(title) as report:
        return solve(model, problem, grid, radius, risk, int(sweeps), report)


def _count_failures(shield: TableFilter, policy: Policy, episodes: int, rng: np.random.Generator) -> int:
    problem, failures = shield.problem, 0
    starts = problem._wrap(problem._draw_starts(rng, episodes))
    with progress("Checking by simulation", problem.horizon) as report:
        for done, step in enumerate(rollout(shield.model, problem, lambda x: shield(x, policy(x)).action, starts, rng)):
            failures += int(step.failed.sum())
            report(done)
    return failures


def _refuse(shield: TableFilter, solution: Solution, risk: float, rng: np.random.Generator) -> RiskUnreachable:
    """Find what limits the risk by lifting one suspect at a time."""
    model, problem, least = shield.model, shield.problem, min(solution.least_risk / LOST, 1.0)
    if shield.radius:
        # Half the nodes are enough to see whether any model that the data allow would do.
        hopeful = _solve(model, problem, solution.table.size // 2, -shield.radius, risk, "Finding the cause", 0.25)
        if hopeful.least_risk < risk:
            return refusal(risk, least, "data")
    if solution.start > problem.horizon * solution.leak and problem.horizon * solution.leak < risk:
        cause = "start"
    else:
        cause = "inputs"
    episodes = int(np.clip(_CHECK_STEPS / problem.horizon, 100, 5000))
    middle = problem._input_box.mean(axis=0)
    failures = _count_failures(shield, lambda x: np.tile(middle, (len(x), 1)), episodes, rng)
    if failures <= risk * episodes and upper_bound(failures, episodes, 0.99) < least / 3:
        cause = "grid"  # the table's own safest actions do far better than the table says
    return refusal(risk, least, cause)
