"""Why a table cannot hold the risk: lift one suspect at a time."""

import numpy as np

from scbf.core._internal import Array, binomial, domain
from ..attack.plans import SCRIPT, Plans
from ..certification.diagnosis import WIDER, bad_start, lack_of_data, usual_boundary, widened
from ..certification.evidence import Cause, Diagnosis
from ..request import Request
from ..rule import Rule
from .grid import action_lattice, choose_grid
from .iteration import Solution, solve_for

GRID_ADVICE = "Narrow the box in states to what matters, or accept a simulated certificate."
_STEPS, _EPISODES, _CORNERS = 450_000, (100, 5000), 8
"""To try the safest actions: from the worst start, and as many again from so many corners of the starts."""
_NODES = 50_000
"""That are tried as a better start."""


def lacks_data(request: Request, unheld: Solution, radius: float) -> bool:
    """Whether any model that the data allow would do."""
    return bool(radius) and _would_hold(request, unheld, unheld.actions, -radius)


def diagnose_table(request: Request, rule: Rule, unheld: Solution, radius: float, few_data: bool) -> Diagnosis:
    model, problem, risk = request[:3]
    if few_data:
        return lack_of_data(model)
    # With no allowance, whatever is proposed, the rule applies the table's safest actions.
    episodes = int(np.clip(_STEPS / problem.horizon, *_EPISODES))
    starts = np.vstack(
        [np.tile(unheld.worst, (episodes, 1)), domain(problem).start_points[:_CORNERS].repeat(episodes // _CORNERS, 0)]
    )
    simulator = request.simulator(0.0, "cause")
    trials = simulator.run(rule, Plans.of(problem, SCRIPT, 0, starts))
    failures = max(int(part.sum()) for part in np.split(trials.failed, [episodes]))
    if failures <= risk * episodes and binomial.upper_bound(failures, episodes, 0.99) < unheld.least_risk / 3:
        return Diagnosis(Cause.GRID, f"Its safest actions do far better than it says. {GRID_ADVICE}")
    if (better := _nearest_held(request, rule, unheld)) is not None:
        return bad_start(problem, unheld.worst, better)
    wider = request._replace(problem=widened(problem))
    if _would_hold(wider, unheld, action_lattice(model, wider.problem, unheld.grid, fine=True), radius):
        return Diagnosis(Cause.INPUTS, f"{usual_boundary(problem, trials)} Limits {WIDER} times as wide would do.")
    advice = f"Limits {WIDER} times as wide would not do either: widen the safe set or the box, or lessen the noise."
    return Diagnosis(Cause.INPUTS, f"{usual_boundary(problem, trials)} {advice}")


def _would_hold(request: Request, unheld: Solution, actions: Array, radius: float) -> bool:
    """Half the nodes are enough to tell."""
    grid = choose_grid(request.model, request.problem, unheld.table.size // 2)
    return solve_for(request, grid, actions, radius, "Finding the cause", 0.25).least_risk < request.risk


def _nearest_held(request: Request, rule: Rule, unheld: Solution) -> Array | None:
    """The state nearest the worst start from which the risk can be held with room to spare, if there is one."""
    where = domain(request.problem)
    x = np.clip(unheld.grid.nodes()[:: 1 + unheld.table.size // _NODES], *where.box)
    risks = rule.risks(x, None)
    if risks.min() > 0.9 * request.risk or unheld.start < 0.1 * request.risk:
        return None
    held = x[risks <= risks.min() + (request.risk - risks.min()) / 10]
    nearest: Array = held[np.linalg.norm((held - unheld.worst) / np.ptp(where.box, axis=0), axis=1).argmin()]
    return nearest
