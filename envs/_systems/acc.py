"""The paper's Example 2, adaptive cruise control. Its limits, times, reward and lead speed are this project's."""

from collections.abc import Sequence

from scbf.core import Model, Problem
from scbf.core._internal import check
from .definition import Definition, Values, named, point


def acc(
    mass: float = 1650.0,
    force: float = 4856.0,
    drag: Sequence[float] = (0.1, 5.0, 0.25),
    lead_speed: float = 13.89,
    target_speed: float = 22.0,
    min_gap: float = 10.0,
    noise: object = 0.5,
    dt: float = 0.1,
    horizon: int = 300,
    start: Values = (10.0, 15.0),
) -> Definition:
    """In SI units. The paper's input is ``force * u``."""
    mass, force = check.positive(mass, "mass"), check.positive(force, "force")
    lead, target = check.number(lead_speed, "lead_speed"), check.positive(target_speed, "target_speed")
    gap = check.number(min_gap, "min_gap")
    f0, f1, f2 = point(drag, ("f0", "f1", "f2"), "drag")
    drift = {"v": f"({force}*u - {f0} - {f1}*v - {f2}*v**2)/{mass}", "z": f"{lead} - v"}
    model = Model.from_equations(drift, ["u"], noise)
    problem = Problem(
        states={"v": (0, max(25, 1.5 * lead)), "z": (gap - 1, gap + 40)},
        inputs={"u": (-1, 1)},
        safe=[f"z >= {gap:.15g}"],
        start=named(start, model.states),
        dt=dt,
        horizon=horizon,
        open_edges={"v": "low", "z": "high"},
    )
    return Definition(model, problem, f"1 - ((v - {target})/{target})**2")
