"""Turn the risk into an allowance on a solved table, and check it by simulation. Or refuse, and say why."""

import math

import numpy as np

from scbf.core import RiskUnreachable
from scbf.core._internal import Array, binomial, domain, progress, rollout
from ..attackers import ATTACK, PUSH, RUN_UP, SWITCH
from ..certificate import misfits, refusal
from ..credible import credible_radius
from ..engine import Evidence, Request
from ..episodes import Simulator
from ..plants import SampledPlants
from .grid import Grid, action_lattice, choose_grid
from .iteration import Bellman, Solution, solve
from .recovery import recovery_table
from .rule import TableRule
from .search import LOST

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


def build(request: Request) -> tuple[TableRule, Evidence]:
    """Unless the method is "computed", a table that cannot have that certificate may still earn a simulated one."""
    model, problem, risk, confidence, method, _ = request
    radius, n = credible_radius(model, problem, confidence), len(problem.states)
    # A long horizon usually means small steps, and so many sweeps: leave room for them.
    grid = choose_grid(model, problem, int(np.clip(_WORK[n] / (3 * problem.horizon), _NODES[n] / 8, _NODES[n])))
    usual, fine = (action_lattice(model, problem, grid, finely) for finely in (False, True))
    for actions in (usual, fine) if len(fine) > len(usual) else (usual,):
        solution = _solve(request, grid, actions, radius, "Computing the barrier")
        rule = _rule(request, solution, radius, risk)
        if solution.least_risk <= LOST * risk:
            return rule, _check(request, rule, solution)
        error = _refuse(request, rule, solution)
        if error.cause == "data":
            if method != "computed" and (narrowed := _narrow(request, rule)):
                return narrowed
            break
    raise error


def _rule(request: Request, solution: Solution, radius: float, risk: float) -> TableRule:
    """Here the risk becomes a threshold. The filter gives up from a risk of LOST, which the bound counts as failing."""
    model, problem = request[:2]
    allowance = max((LOST * risk - solution.start) / problem.horizon - solution.leak, 0.0)
    tables = (solution.grid, solution.table), recovery_table(model, problem, solution)
    return TableRule(model, problem, *tables, solution.actions, radius, allowance)


def _check(request: Request, rule: TableRule, solution: Solution) -> Evidence:
    """Try to refute the bound by simulation. Once it is refuted, only simulation can vouch for a filter."""
    episodes = int(np.clip(8 / request.risk, 200, max(_CHECK_STEPS / request.problem.horizon, 200)))
    failures = _worst_failures(request, rule, 0.0, episodes)
    if binomial.lower_bound(failures, episodes, 0.997) <= request.risk:
        caveat = f"A grid of {' x '.join(map(str, solution.grid.shape))} nodes is fine enough."
        return Evidence("computed", solution.least_risk / LOST, failures, episodes, caveat)
    rule.allowance /= 16
    if request.method != "computed" and (evidence := _simulate(request, rule, rule.radius, _REFUTED)):
        return evidence
    raise refusal(request.risk, binomial.upper_bound(failures, episodes, request.confidence), "grid")


def _narrow(request: Request, refused: TableRule) -> tuple[TableRule, Evidence] | None:
    """A table for a narrower band, if its risk averaged over the whole posterior passes a test by simulation.

    The worst case lets the model's error turn against the filter at every step, which no one true system does.
    """
    for radius in (refused.radius * share for share in _NARROWER):
        solution = _solve(request, _halved(refused), refused.actions, radius, "Narrowing the band", 0.25)
        if solution.least_risk <= LOST * request.risk:
            rule = _rule(request, solution, radius, (request.risk + solution.least_risk) / 2)
            if evidence := _simulate(request, rule, refused.radius, _FEW_DATA):
                return rule, evidence
    return None


def _simulate(request: Request, rule: TableRule, radius: float, caveat: str) -> Evidence | None:
    episodes = max(math.ceil(20 / request.risk), 1000)
    if episodes * request.problem.horizon > _SIMULATED_STEPS:
        return None
    failures = _worst_failures(request, rule, radius, episodes)
    level = 1 - (1 - request.confidence) / len(_NARROWER)  # each attempt spends its share
    bound = binomial.upper_bound(failures, episodes, level)
    return Evidence("simulated", bound, failures, episodes, caveat) if bound <= request.risk else None


def _worst_failures(request: Request, rule: TableRule, radius: float, episodes: int) -> int:
    kinds = np.tile([PUSH, SWITCH, ATTACK, RUN_UP], episodes)
    simulator = Simulator(SampledPlants(request.model, request.problem, radius, request.rng), request.rng)
    with progress("Checking by simulation"):
        return int(np.bincount(kinds, simulator.run(rule, kinds, 0 * kinds).failed).max())


def _halved(rule: TableRule) -> Grid:
    return choose_grid(rule.model, rule.problem, rule.barrier[1].size // 2)


def _solve(request: Request, grid: Grid, actions: Array, radius: float, title: str, effort: float = 1.0) -> Solution:
    sweeps = min(effort * _WORK[len(grid.shape)] / np.prod(grid.shape), 3000 + 20 * request.problem.horizon)
    with progress(title) as report:
        return solve(Bellman(request.model, request.problem, grid, actions, radius), request.risk, int(sweeps), report)


def _refuse(request: Request, rule: TableRule, solution: Solution) -> RiskUnreachable:
    """Find what limits the risk by lifting one suspect at a time."""
    (model, problem, risk, *_, rng), least = request, min(solution.least_risk / LOST, 1.0)
    # Half the nodes are enough to see whether any model that the data allow would do.
    if (
        rule.radius
        and _solve(request, _halved(rule), rule.actions, -rule.radius, "Finding the cause", 0.25).least_risk < risk
    ):
        return refusal(risk, least, "data", " ".join(misfits(model)))
    # The start is to blame only if the risk can be held from somewhere else.
    leak = problem.horizon * solution.leak
    cause = "start" if solution.table.min() + leak < risk and solution.start > leak else "inputs"
    episodes = int(np.clip(_CHECK_STEPS / problem.horizon, 100, 5000))
    middle, starts = domain(problem).input_box.mean(axis=0), domain(problem).draw_starts(rng, episodes)
    failures = sum(
        int(step.failed.sum()) for step in rollout(model, problem, lambda x: rule(x, middle).action, starts, rng)
    )
    if failures <= risk * episodes and binomial.upper_bound(failures, episodes, 0.99) < least / 3:
        cause = "grid"  # the table's own safest actions do far better than the table says
    return refusal(risk, least, cause)
