"""Build the computed filter: solve, set the allowance, check by simulation, or refuse and say why."""

import math

import numpy as np

from scbf.core import Model, Problem, RiskUnreachable
from scbf.core._progress import progress
from scbf.core._simulation import Policy, rollout
from scbf.core._statistics import lower_bound, upper_bound
from scbf.filters._averaged import worst_failures
from scbf.filters._certificate import Certificate, computed_certificate, refusal, simulated_certificate
from scbf.filters._computed import TableFilter
from scbf.filters._credible import credible_radius
from scbf.filters._grid import check_open_edges, choose_grid
from scbf.filters._hostile import riskiest_policy
from scbf.filters._iteration import Solution, solve
from scbf.filters._recovery import recovery_table
from scbf.filters._sampled import SampledPlants
from scbf.filters._table_search import LOST

_NODES = {1: 4_000, 2: 160_000, 3: 1_200_000}
_WORK = {1: 2e8, 2: 6e8, 3: 2e9}
"""Nodes times sweeps, at most."""
_CHECK_STEPS, _AVERAGE_STEPS = 450_000, 7_000_000
_NARROWER = (0.45, 0.25)
"""Shares of the credible radius."""


def compute(
    model: Model, problem: Problem, risk: float, confidence: float, rng: np.random.Generator, strict: bool
) -> tuple[TableFilter, Certificate]:
    """Unless ``strict``, data too few for a computed certificate may still earn a simulated one."""
    check_open_edges(problem)
    radius, n = credible_radius(model, problem, confidence), len(problem.states)
    # A long horizon usually means small steps, and so many sweeps: leave room for them.
    nodes = int(np.clip(_WORK[n] / (3 * problem.horizon), _NODES[n] / 8, _NODES[n]))
    solution = _solve(model, problem, nodes, radius, risk, "Computing the barrier")
    shield = _filter(model, problem, solution, radius, risk)
    if solution.least_risk > LOST * risk:
        error = _refuse(shield, solution, risk, rng)
        if error.cause == "data" and not strict and (averaged := _average(shield, risk, confidence, rng)):
            return averaged
        raise error

    episodes = int(np.clip(_CHECK_STEPS / problem.horizon, 100, 5000))
    for _ in range(4):
        failures = _count_failures(shield, riskiest_policy(shield, rng), episodes, rng)
        if lower_bound(failures, episodes, 0.99) <= risk:
            found = solution.least_risk / LOST, solution.grid.shape, failures, episodes
            return shield, computed_certificate(model, problem, risk, confidence, *found)
        shield.allowance /= 4
    raise refusal(risk, upper_bound(failures, episodes, confidence), "grid")


def _filter(model: Model, problem: Problem, solution: Solution, radius: float, risk: float) -> TableFilter:
    # The filter gives up on states whose risk is LOST or more, which the bound must count as failures.
    allowance = max((LOST * risk - solution.start) / problem.horizon - solution.leak, 0.0)
    tables = (solution.grid, solution.table), recovery_table(model, problem, solution)
    return TableFilter(model, problem, *tables, solution.actions, radius, allowance)


def _average(
    refused: TableFilter, risk: float, confidence: float, rng: np.random.Generator
) -> tuple[TableFilter, Certificate] | None:
    """A table for a narrower band, if its risk averaged over the whole posterior passes a test by simulation.

    The worst case lets the model's error turn against the filter at every step, which no one true system does.
    """
    model, problem = refused.model, refused.problem
    level = 1 - (1 - confidence) / len(_NARROWER)
    episodes = max(math.ceil(20 / risk), 1000)
    if episodes * problem.horizon > _AVERAGE_STEPS:
        return None
    plants = SampledPlants(model, problem, refused.radius, rng)
    for radius in refused.radius * np.array(_NARROWER):
        solution = _solve(model, problem, refused.barrier[1].size // 2, radius, risk, "Narrowing the band", 0.25)
        if solution.least_risk <= LOST * risk:
            shield = _filter(model, problem, solution, float(radius), (risk + solution.least_risk) / 2)
            failures = worst_failures(shield, plants, episodes, rng)
            if (bound := upper_bound(failures, episodes, level)) <= risk:
                return shield, simulated_certificate(model, problem, risk, confidence, bound, failures, episodes, True)
    return None


def _solve(
    model: Model, problem: Problem, nodes: int, radius: float, risk: float, title: str, effort: float = 1.0
) -> Solution:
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
