"""Build the computed filter: solve, set the allowance, check by simulation, or refuse and say why."""

import math

import numpy as np

from scbf.core import Model, Problem, RiskUnreachable
from scbf.core._checks import Array
from scbf.core._progress import progress
from scbf.core._simulation import rollout
from scbf.core._statistics import lower_bound, upper_bound
from scbf.filters._certificate import Certificate, computed_certificate, misfits, refusal, simulated_certificate
from scbf.filters._computed import TableFilter
from scbf.filters._credible import credible_radius
from scbf.filters._grid import Grid, action_lattice, check_open_edges, choose_grid
from scbf.filters._iteration import Solution, solve
from scbf.filters._recovery import recovery_table
from scbf.filters._sampled import SampledPlants
from scbf.filters._table_search import LOST
from scbf.filters._table_trials import worst_failures

_NODES = {1: 4_000, 2: 160_000, 3: 1_200_000}
_WORK = {1: 2e8, 2: 6e8, 3: 2e9}
"""Nodes times sweeps, at most."""
_CHECK_STEPS, _SIMULATED_STEPS = 450_000, 7_000_000
_NARROWER = (0.45, 0.25)
"""Shares of the credible radius."""
_FEW_DATA = (
    "An average over the posterior is enough for you. The data are too few for a promise about every policy and "
    "every system that they allow. More data would give one."
)
_REFUTED = "Simulation is enough for you. The computed bound failed its check: the grid is too coarse for this system."


def compute(
    model: Model, problem: Problem, risk: float, confidence: float, rng: np.random.Generator, strict: bool
) -> tuple[TableFilter, Certificate]:
    """Unless ``strict``, a table that cannot have a computed certificate may still earn a simulated one."""
    check_open_edges(problem)
    radius, n = credible_radius(model, problem, confidence), len(problem.states)
    # A long horizon usually means small steps, and so many sweeps: leave room for them.
    nodes = int(np.clip(_WORK[n] / (3 * problem.horizon), _NODES[n] / 8, _NODES[n]))
    grid = choose_grid(model, problem, nodes)
    usual, fine = (action_lattice(model, problem, grid, finely) for finely in (False, True))
    for actions in (usual, fine) if len(fine) > len(usual) else (usual,):
        solution = _solve(model, problem, grid, actions, radius, risk, "Computing the barrier")
        shield = _filter(model, problem, solution, radius, risk)
        if solution.least_risk <= LOST * risk:
            return _check(shield, solution, risk, confidence, rng, strict)
        error = _refuse(shield, solution, risk, rng)
        if error.cause == "data":
            if not strict and (narrowed := _narrow(shield, risk, confidence, rng)):
                return narrowed
            break
    raise error


def _check(
    shield: TableFilter, solution: Solution, risk: float, confidence: float, rng: np.random.Generator, strict: bool
) -> tuple[TableFilter, Certificate]:
    """Try to refute the bound by simulation. Once it is refuted, only simulation can vouch for a filter."""
    model, problem = shield.model, shield.problem
    episodes = int(np.clip(8 / risk, 200, max(_CHECK_STEPS / problem.horizon, 200)))
    failures = worst_failures(shield, SampledPlants(model, problem, 0.0, rng), episodes, rng)
    if lower_bound(failures, episodes, 0.997) <= risk:
        found = solution.least_risk / LOST, solution.grid.shape, failures, episodes
        return shield, computed_certificate(model, problem, risk, confidence, *found)
    shield.allowance /= 16
    plants = SampledPlants(model, problem, shield.radius, rng)
    if not strict and (certificate := _simulate(shield, plants, risk, confidence, _REFUTED, rng)):
        return shield, certificate
    raise refusal(risk, upper_bound(failures, episodes, confidence), "grid")


def _filter(model: Model, problem: Problem, solution: Solution, radius: float, risk: float) -> TableFilter:
    # The filter gives up on states whose risk is LOST or more, which the bound must count as failures.
    allowance = max((LOST * risk - solution.start) / problem.horizon - solution.leak, 0.0)
    tables = (solution.grid, solution.table), recovery_table(model, problem, solution)
    return TableFilter(model, problem, *tables, solution.actions, radius, allowance)


def _narrow(
    refused: TableFilter, risk: float, confidence: float, rng: np.random.Generator
) -> tuple[TableFilter, Certificate] | None:
    """A table for a narrower band, if its risk averaged over the whole posterior passes a test by simulation.

    The worst case lets the model's error turn against the filter at every step, which no one true system does.
    """
    model, problem, grid = refused.model, refused.problem, _halved(refused)
    plants = SampledPlants(model, problem, refused.radius, rng)
    for radius in (refused.radius * share for share in _NARROWER):
        solution = _solve(model, problem, grid, refused.actions, radius, risk, "Narrowing the band", 0.25)
        if solution.least_risk <= LOST * risk:
            shield = _filter(model, problem, solution, radius, (risk + solution.least_risk) / 2)
            if certificate := _simulate(shield, plants, risk, confidence, _FEW_DATA, rng):
                return shield, certificate
    return None


def _simulate(
    shield: TableFilter, plants: SampledPlants, risk: float, confidence: float, caveat: str, rng: np.random.Generator
) -> Certificate | None:
    episodes = max(math.ceil(20 / risk), 1000)
    if episodes * shield.problem.horizon > _SIMULATED_STEPS:
        return None
    failures = worst_failures(shield, plants, episodes, rng)
    bound = upper_bound(failures, episodes, 1 - (1 - confidence) / len(_NARROWER))  # each attempt spends its share
    found = bound, failures, episodes, caveat
    return simulated_certificate(shield.model, shield.problem, risk, confidence, *found) if bound <= risk else None


def _halved(shield: TableFilter) -> Grid:
    return choose_grid(shield.model, shield.problem, shield.barrier[1].size // 2)


def _solve(
    model: Model,
    problem: Problem,
    grid: Grid,
    actions: Array,
    radius: float,
    risk: float,
    title: str,
    effort: float = 1.0,
) -> Solution:
    sweeps = min(effort * _WORK[len(grid.shape)] / np.prod(grid.shape), 3000 + 20 * problem.horizon)
    with progress(title) as report:
        return solve(model, problem, grid, actions, radius, risk, int(sweeps), report)


def _refuse(shield: TableFilter, solution: Solution, risk: float, rng: np.random.Generator) -> RiskUnreachable:
    """Find what limits the risk by lifting one suspect at a time."""
    model, problem, least = shield.model, shield.problem, min(solution.least_risk / LOST, 1.0)
    if shield.radius:
        # Half the nodes are enough to see whether any model that the data allow would do.
        hopeful = _solve(
            model, problem, _halved(shield), shield.actions, -shield.radius, risk, "Finding the cause", 0.25
        )
        if hopeful.least_risk < risk:
            return refusal(risk, least, "data", " ".join(misfits(model)))
    # The start is to blame only if the risk can be held from somewhere else.
    leak = problem.horizon * solution.leak
    cause = "start" if solution.table.min() + leak < risk and solution.start > leak else "inputs"
    episodes = int(np.clip(_CHECK_STEPS / problem.horizon, 100, 5000))
    middle, starts = problem._input_box.mean(axis=0), problem._wrap(problem._draw_starts(rng, episodes))
    failures = sum(
        int(step.failed.sum()) for step in rollout(model, problem, lambda x: shield(x, middle).action, starts, rng)
    )
    if failures <= risk * episodes and upper_bound(failures, episodes, 0.99) < least / 3:
        cause = "grid"  # the table's own safest actions do far better than the table says
    return refusal(risk, least, cause)
