"""Turn the risk into an allowance on a solved table. Where no bound can be computed, offer a dial on it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array, domain, dynamics
from ..certification import diagnosis
from ..certification.certifier import Certifier
from ..certification.evidence import Attempt, Cause, Caveat, Diagnosis
from ..certification.significance import Significance
from ..request import Request
from . import dial
from .causes import GRID_ADVICE, diagnose_table, lacks_data
from .grid import Grid, action_lattice, choose_grid, safe_bounds
from .iteration import WORK, Solution, solve_for
from .lookup import step_model
from .recovery import recovery_table
from .rule import TableRule, Tables
from .search import HOPELESS

_NODES, _FEWER = {1: 4_000, 2: 160_000, 3: 1_200_000}, 8
"""By the number of states. A long horizon means many sweeps, and leaves room for up to so many times fewer."""
_CHANNELS, _ACTIONS = 6, 65
"""More channels or choices than these take memory and time, which fewer nodes make up for."""
_COARSER = 6
_NARROWER = 0.45, 0.25
"""Shares of the credible radius, for a table that is tested by simulation."""
_NEARLY = 0.92
"""A band that leaves this share of the nodes that a narrow one leaves is not worth narrowing."""
_EFFORT = {"flawed": 0.5, "narrow": 0.25, "coarse": 0.2 / _COARSER}
"""Shares of the sweeps that a computed bound may take."""
_STEPS_BETWEEN_FAILURES = 700_000
"""With more, a table is not tested by simulation."""
_FEW_DATA = Caveat(
    "An average over the posterior is enough for you. The data are too few for a useful promise about every policy "
    "and every system that they allow. More data would give one."
)
_REFUTED = Caveat(
    "Simulation is enough for you. The computed bound failed its check: the grid is too coarse for this system."
)


class Nodes(NamedTuple):
    """Of tables whose size is given: along each state for the barrier, and in all for the recovery."""

    barrier: list[int]
    recovery: int


class TableDraft:
    """Unless the method is "computed", a table that cannot have that certificate may still earn a simulated one."""

    def __init__(self, request: Request, significance: Significance, most: Nodes | None = None) -> None:
        self.request, self.significance, n = request, significance, len(request.problem.states)
        nodes = np.clip(WORK[n] / (3 * request.problem.horizon), _NODES[n] / _FEWER, _NODES[n] * _affordable(request))
        self.radius, self.most = significance.region_radius, most
        if most:
            self.grid = Grid.over(*safe_bounds(request.problem), domain(request.problem).wraps, most.barrier)
        else:
            self.grid = self._grid(nodes / 2 if request.flawed else nodes)
        self.unheld: Solution | None = None
        self.few_data = False

    def least_interference(self) -> float:
        return 0.0

    def attempt(self, certifier: Certifier) -> Attempt:
        request = certifier.request
        if request.flawed:
            return self._behind_loop(certifier, request.flawed.spread)
        if not request.thorough and self.radius and (early := self._from_coarse_grid(certifier)):
            return early
        if _holds(request, solution := self._solved(request)):
            return self._computed(certifier, solution)
        self.unheld = solution
        if self.few_data and (narrowed := self._narrowed(certifier, solution)):
            return narrowed
        return Attempt(self._rule(request, solution, self.radius), min(solution.least_risk / HOPELESS, 1))

    def diagnose(self, failed: Attempt) -> Diagnosis:
        if self.unheld:
            return diagnose_table(self.request, failed.rule, self.unheld, self.radius, self.few_data)
        if self.request.flawed:
            return diagnosis.by_simulation(self.request, self.significance.noise_radius, failed) or Diagnosis()
        return Diagnosis(Cause.GRID, f"Simulation refuted the bound that was computed on it. {GRID_ADVICE}")

    def _solved(self, request: Request) -> Solution:
        """Over the whole credible region: with few actions, and if that falls short, on a coarse grid, or with many."""
        few, many = (action_lattice(request.model, request.problem, self.grid, fine) for fine in (False, True))
        if _holds(request, first := solve_for(request, self.grid, few, self.radius, "Computing the barrier")):
            return first
        # With little noise, a fine table can take too long to settle where a coarse one does not.
        if _holds(request, coarse := self._coarsely(request, 1)):
            return coarse
        self.few_data = request.thorough and lacks_data(request, first, self.radius)
        if self.few_data or len(many) <= len(few):
            return first
        second = solve_for(request, self.grid, many, self.radius, "Computing the barrier")
        self.few_data = request.thorough and not _holds(request, second) and lacks_data(request, second, self.radius)
        return min(first, second, key=lambda solution: solution.least_risk)

    def _computed(self, certifier: Certifier, solution: Solution) -> Attempt:
        """Once a bound is refuted, only simulation can vouch for a filter."""
        rule = self._rule(certifier.request, solution, self.radius)
        checked = certifier.check(rule, solution.least_risk / HOPELESS, solution.worst)
        if checked.holds:
            shape = " x ".join(map(str, solution.grid.shape))
            return checked._replace(caveat=Caveat(f"A grid of {shape} nodes is fine enough."))
        return _simulated(certifier, rule, _REFUTED) or checked

    def _narrowed(self, certifier: Certifier, unheld: Solution) -> Attempt | None:
        """A table for a narrower band, if its risk averaged over the whole posterior passes a test by simulation.

        The worst case lets the model's error turn against the filter at every step, which no one true system does.
        """
        request, grid = certifier.request, self._grid(unheld.table.size / 2)
        for radius in (self.radius * share for share in _NARROWER if _may_simulate(request)):
            solution = solve_for(request, grid, unheld.actions, radius, "Narrowing the band", _EFFORT["narrow"])
            if _holds(request, solution) and (
                held := _simulated(certifier, self._rule(request, solution, radius), _FEW_DATA)
            ):
                return held
        return None

    def _from_coarse_grid(self, certifier: Certifier) -> Attempt | None:
        """A quick look at whether the band forbids a bound, or takes much of the room. ``None`` if it does neither."""
        request, narrow = certifier.request, self._coarsely(certifier.request, _NARROWER[-1])
        rule = self._rule(request, narrow, _NARROWER[-1] * self.radius)
        if not _holds(request, narrow):
            return Attempt(rule, cause=Cause.DATA) if _holds(request, self._coarsely(request, -1)) else None
        if not _holds(request, wide := self._coarsely(request, 1)):
            return _simulated(certifier, rule, _FEW_DATA) or Attempt(rule, cause=Cause.DATA)
        wide_room, narrow_room = ((one.table < request.risk / 10).sum() for one in (wide, narrow))
        return None if wide_room > _NEARLY * narrow_room else _simulated(certifier, rule, _FEW_DATA, optional=True)

    def _behind_loop(self, certifier: Certifier, spread: Array) -> Attempt:
        """No bound can be computed for a real loop. The table of its nominal plant has the right shape, though."""
        request, radius = certifier.request, _NARROWER[0] * self.radius
        inner = request._replace(problem=dial.with_room_at_edges(request.problem, spread))
        for fine in (False, True):
            actions = action_lattice(request.model, request.problem, self.grid, fine)
            solution = solve_for(inner, self.grid, actions, radius, "Computing the barrier", _EFFORT["flawed"])
            if held := _holds(request, solution):
                break
        self.unheld = None if held else solution
        rule = self._rule(request, dataclasses.replace(solution, table=dial.widened(solution, spread)), radius)
        if solution.least_risk > max(0.5, 2 * request.risk):
            return Attempt(rule)
        return certifier.prove(dial.behind_loop(request, rule))

    def _coarsely(self, request: Request, share: float) -> Solution:
        """On a small grid, for a share of the credible band."""
        grid = self._grid(np.prod(self.grid.shape) / _COARSER)
        actions = action_lattice(request.model, request.problem, grid)
        return solve_for(request, grid, actions, share * self.radius, "Trying a coarse grid", _EFFORT["coarse"])

    def _rule(self, request: Request, solution: Solution, radius: float) -> TableRule:
        """Here the risk becomes a threshold. The bound counts it as a failure when the filter gives up."""
        model, problem, risk = request[:3]
        allowance = max((HOPELESS * risk - solution.start) / problem.horizon - solution.residual, 0.0)
        recovery = recovery_table(model, problem, solution, self.most.recovery if self.most else None)
        tables = Tables((solution.grid, solution.table), recovery, solution.actions)
        return TableRule(model, problem, step_model(model, problem, radius), tables, allowance)

    def _grid(self, nodes: float) -> Grid:
        return choose_grid(self.request.model, self.request.problem, int(nodes))


def _affordable(request: Request) -> float:
    """The share of the most nodes."""
    lifted, choices = dynamics(request.model).lifted, len(request.problem.choices)
    assert lifted is not None
    if len(request.model.states) == 1:
        return 1.0
    return min(1.0, (_CHANNELS / max(len(lifted.channels.outputs), 1)) ** 2, _ACTIONS / max(choices, 1))


def _holds(request: Request, solution: Solution) -> bool:
    return solution.least_risk / HOPELESS <= request.risk


def _may_simulate(request: Request) -> bool:
    return request.method != "computed" and request.problem.horizon / request.risk <= _STEPS_BETWEEN_FAILURES


def _simulated(certifier: Certifier, rule: TableRule, caveat: Caveat, optional: bool = False) -> Attempt | None:
    if not _may_simulate(certifier.request):
        return None
    attempt = certifier.prove(dial.from_bound(certifier.request, rule, optional))
    return attempt._replace(caveat=caveat) if attempt.holds else None
