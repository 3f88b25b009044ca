"""Why a table cannot hold the risk: lift one suspect at a time."""

import numpy as np

from scbf.core._internal import Array, binomial, domain
from ..attackers import SCRIPT, Plans
from ..engine import Request, Rule
from ..episodes import Simulator
from ..refusal import WIDER, data_advice, start_advice, usual_way, widened
from .grid import action_lattice, choose_grid
from .iteration import Solution, solve_for

GRID_ADVICE = "Narrow the box in states to what matters, or accept a simulated certificate."


def lacks_data(request: Request, unheld: Solution, radius: float) -> bool:
    """Whether any model that the data allow would do."""
    return bool(radius) and _would_hold(request, unheld, unheld.actions, -radius)


def blame_table(request: Request, rule: Rule, unheld: Solution, radius: float, few_data: bool) -> tuple[str, str]:
    model, problem, risk = request[:3]
    if few_data:
        return "data", data_advice(model)
    # With no allowance, whatever is proposed, the rule applies the table's safest actions.
    episodes = int(np.clip(450_000 / problem.horizon, 100, 5000))
    starts = np.vstack(
        [np.tile(unheld.worst, (episodes, 1)), domain(problem).start_points[:8].repeat(episodes // 8, 0)]
    )
    simulator = Simulator(request.plants(0.0), request.rng("cause"))
    trials = simulator.run(rule, Plans.of(problem, SCRIPT, 0, starts))
    failures = max(int(part.sum()) for part in np.split(trials.failed, [episodes]))
    if failures <= risk * episodes and binomial.upper_bound(failures, episodes, 0.99) < unheld.least_risk / 3:
        return "grid", f"Its safest actions do far better than it says. {GRID_ADVICE}"
    if (better := _nearest_held(request, rule, unheld)) is not None:
        return "start", start_advice(request, unheld.worst, better)
    wider = request._replace(problem=widened(problem))
    if _would_hold(wider, unheld, action_lattice(model, wider.problem, unheld.grid, fine=True), radius):
        return "inputs", f"{usual_way(rule, trials)} Limits {WIDER} times as wide would do."
    advice = f"Limits {WIDER} times as wide would not do either: widen the safe set or the box, or lessen the noise."
    return "inputs", f"{usual_way(rule, trials)} {advice}"


def _would_hold(request: Request, unheld: Solution, actions: Array, radius: float) -> bool:
    """Half the nodes are enough to tell."""
    grid = choose_grid(request.model, request.problem, unheld.table.size // 2)
    return solve_for(request, grid, actions, radius, "Finding the cause", 0.25).least_risk < request.risk


def _nearest_held(request: Request, rule: Rule, unheld: Solution) -> Array | None:
    """The state nearest the worst start from which the risk can be held with room to spare, if there is one."""
    where = domain(request.problem)
    x = np.clip(unheld.grid.nodes()[:: 1 + unheld.table.size // 50_000], *where.box)
    risks = rule.risks(x, None)
    if risks.min() > 0.9 * request.risk or unheld.start < 0.1 * request.risk:
        return None
    held = x[risks <= risks.min() + (request.risk - risks.min()) / 10]
    nearest: Array = held[np.linalg.norm((held - unheld.worst) / np.ptp(where.box, axis=0), axis=1).argmin()]
    return nearest
