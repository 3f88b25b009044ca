"""Turn the risk into an allowance on a solved table, and check it by simulation."""

import numpy as np

from scbf.core._internal import Array, progress
from ..adversary import Adversary
from ..attackers import ATTACK, NAMES, RUN_UP, SWITCH, Plans, pushes
from ..credible import credible_radius
from ..engine import Attempt, Evidence, Request, input_units
from ..episodes import Simulator
from ..refusal import blame_by_simulation
from ..testing import check, prove
from .causes import GRID_ADVICE, blame_table, lacks_data
from .grid import action_lattice, choose_grid
from .iteration import WORK, Solution, solve_for
from .recovery import recovery_table
from .rule import TableRule
from .search import LOST
from .tuning import tune, widened_table, with_room_at_edges

_NODES = {1: 4_000, 2: 160_000, 3: 1_200_000}
_COARSER, _NEARLY = 6, 0.92
_SIMULATED_STEPS = 7_000_000
_NARROWER = (0.45, 0.25)
"""Shares of the credible radius."""
_FEW_DATA = (
    "An average over the posterior is enough for you. The data are too few for a useful promise about every policy "
    "and every system that they allow. More data would give one."
)
_REFUTED = "Simulation is enough for you. The computed bound failed its check: the grid is too coarse for this system."


class TableDraft:
    """Unless the method is "computed", a table that cannot have that certificate may still earn a simulated one."""

    def __init__(self, request: Request) -> None:
        model, problem, n = request.model, request.problem, len(request.problem.states)
        self.request, self.radius = request, credible_radius(model, problem, request.confidence)
        # A long horizon usually means small steps, and so many sweeps: leave room for them.
        nodes = np.clip(WORK[n] / (3 * problem.horizon), _NODES[n] / 8, _NODES[n])
        self.grid = choose_grid(model, problem, int(nodes / 2 if request.real else nodes))
        self.unheld: Solution | None = None
        self.few_data = False

    def outlook(self) -> float:
        return 0.0

    def attempt(self, risk: float) -> Attempt:
        request, solutions = self.request._replace(risk=risk), list[Solution]()
        if request.real:
            return self._tuned(request, request.real.spread)
        if not request.thorough and self.radius and (early := self._for_few_data(request)):
            return early
        for fine in (False, True):
            actions = action_lattice(request.model, request.problem, self.grid, fine)
            if solutions and (self.few_data or len(actions) <= len(solutions[0].actions)):
                break
            solutions.append(solve_for(request, self.grid, actions, self.radius, "Computing the barrier"))
            if solutions[-1].least_risk <= LOST * risk:
                return self._checked(request, solutions[-1])
            # With little noise, a fine table can take too long to settle where a coarse one does not.
            if not fine and (coarse := self._coarsely(request, 1)).least_risk <= LOST * risk:
                return self._checked(request, coarse)
            self.few_data = request.thorough and lacks_data(request, solutions[-1], self.radius)
        self.unheld = best = min(solutions, key=lambda solution: solution.least_risk)
        if self.few_data and (narrowed := self._narrow(request, best)):
            return narrowed
        return Attempt(
            _rule(request, best, self.radius, risk), Evidence("computed", min(best.least_risk / LOST, 1), {})
        )

    def blame(self, failed: Attempt) -> tuple[str, str]:
        if self.unheld is None and self.request.real:
            simulator = Simulator(self.request.plants(self.radius), self.request.rng("cause"))
            return blame_by_simulation(self.request, simulator, failed.rule, self.worst) or ("search", "")
        if self.unheld is None:
            return "grid", f"Simulation refuted the bound that was computed on it. {GRID_ADVICE}"
        return blame_table(self.request, failed.rule, self.unheld, self.radius, self.few_data)

    def _tuned(self, request: Request, spread: Array) -> Attempt:
        """No bound can be computed for a real loop. The table of its ideal plant has the right shape, though."""
        radius, inner = (
            _NARROWER[0] * self.radius,
            request._replace(problem=with_room_at_edges(request.problem, spread)),
        )
        for fine in (False, True):
            actions = action_lattice(request.model, request.problem, self.grid, fine)
            solution = solve_for(inner, self.grid, actions, radius, "Computing the barrier", 0.5)
            if solution.least_risk <= request.risk:
                break
        rule = _rule(request, widened_table(solution, spread), radius, request.risk)
        self.unheld = None if solution.least_risk <= request.risk else solution
        if solution.least_risk > max(0.5, 2 * request.risk):
            return Attempt(rule, Evidence("simulated", 1.0, {}))
        attempt, self.worst = tune(request, rule, self.radius)
        return attempt

    def _checked(self, request: Request, solution: Solution) -> Attempt:
        """Try to refute the bound from the worst start. Once it is refuted, only simulation can vouch for a filter."""
        rule, problem = _rule(request, solution, self.radius, request.risk), request.problem
        policies = pushes(problem, solution.worst)
        policies |= {NAMES[kind]: Plans.of(problem, kind, 0, solution.worst[None]) for kind in (SWITCH, ATTACK, RUN_UP)}
        with progress("Checking by simulation"):
            simulator = Simulator(request.plants(0.0), request.rng("check"))
            evidence = check(request, simulator, rule, policies)
        if evidence.least_risk <= request.risk:
            caveat = f"A grid of {' x '.join(map(str, solution.grid.shape))} nodes is fine enough."
            return Attempt(rule, evidence._replace(least_risk=solution.least_risk / LOST, caveat=caveat))
        rule.allowance /= 16
        return self._simulated(request, rule, _REFUTED) or Attempt(rule, evidence)

    def _narrow(self, request: Request, unheld: Solution) -> Attempt | None:
        """A table for a narrower band, if its risk averaged over the whole posterior passes a test by simulation.

        The worst case lets the model's error turn against the filter at every step, which no one true system does.
        """
        grid = choose_grid(request.model, request.problem, unheld.table.size // 2)
        for radius in (self.radius * share for share in _NARROWER if _may_simulate(request)):
            solution = solve_for(request, grid, unheld.actions, radius, "Narrowing the band", 0.25)
            if solution.least_risk <= LOST * request.risk:
                rule = _rule(request, solution, radius, (request.risk + solution.least_risk) / 2)
                if attempt := self._simulated(request, rule, _FEW_DATA):
                    return attempt
        return None

    def _coarsely(self, request: Request, share: float) -> Solution:
        """On a small grid, for a share of the credible band."""
        grid = choose_grid(request.model, request.problem, int(np.prod(self.grid.shape)) // _COARSER)
        actions = action_lattice(request.model, request.problem, grid)
        return solve_for(request, grid, actions, share * self.radius, "Trying a coarse grid", 0.2 / _COARSER)

    def _for_few_data(self, request: Request) -> Attempt | None:
        """If a coarse grid shows that the band forbids a bound, or takes much of the room, a simulated filter."""
        narrow, risk = self._coarsely(request, _NARROWER[-1]), request.risk
        rule = _rule(request, narrow, _NARROWER[-1] * self.radius, risk)
        unheld = Attempt(rule, Evidence("simulated", 1.0, {}, cause="data"))
        if narrow.least_risk > LOST * risk:
            return unheld if self._coarsely(request, -1).least_risk <= risk else None
        wide = self._coarsely(request, 1)
        bounded, roomy = wide.least_risk <= risk, [(one.table < risk / 10).sum() for one in (wide, narrow)]
        if (bounded and roomy[0] > _NEARLY * roomy[1]) or not _may_simulate(request):
            return None if bounded else unheld
        simulator = Simulator(request.plants(self.radius), request.rng("caution"))
        plans = Plans.of(request.problem, ATTACK, 0, np.tile(narrow.worst, (int(np.clip(6 / risk, 200, 3000)), 1)))
        rule.allowance /= 1 if bounded else 8
        for step in range(4):  # the fewer fail, the shorter the proof
            if simulator.run(rule, plans).failed.mean() < risk / 3:
                break
            if bounded and step:
                return None
            rule.allowance /= 8
        return self._simulated(request, rule, _FEW_DATA) or (None if bounded else unheld)

    def _simulated(self, request: Request, rule: TableRule, caveat: str) -> Attempt | None:
        if not _may_simulate(request):
            return None
        simulator = Simulator(request.plants(self.radius), request.rng(f"{rule.radius}"))
        with progress("Bounding the risk"):
            worst, trials = Adversary(simulator).worst(rule, 6 if request.thorough else 3)
            if not request.thorough and trials.failed.mean() > 1.5 * request.risk:
                return None
            evidence = prove(request, simulator, rule, worst, float(trials.failed.mean()))
        return Attempt(rule, evidence._replace(caveat=caveat)) if evidence.least_risk <= request.risk else None


def _may_simulate(request: Request) -> bool:
    return request.method != "computed" and 10 / request.risk * request.problem.horizon <= _SIMULATED_STEPS


def _rule(request: Request, solution: Solution, radius: float, risk: float) -> TableRule:
    """Here the risk becomes a threshold. The filter gives up from a risk of LOST, which the bound counts as failing."""
    model, problem = request[:2]
    allowance = max((LOST * risk - solution.start) / problem.horizon - solution.leak, 0.0)
    tables = (solution.grid, solution.table), recovery_table(model, problem, solution)
    return TableRule(model, problem, *tables, solution.actions, radius, allowance, input_units(problem))
