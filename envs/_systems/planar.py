"""A quadrotor in a vertical plane, drawn to a goal behind the wall of its room."""

from typing import TYPE_CHECKING

from scbf.core import Model, Problem
from scbf.core._internal import Array, check
from scbf.envs._scene import DARK, Part, Scene, bar, ellipse, mark_goal, placed
from .definition import Definition, Values, clipped, named, point

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOISE = {"vx": 0.15, "vz": 0.15, "w": 0.3}


def planar(
    thrust: float = 9.8,
    torque: float = 40.0,
    goal: Values = (2.5, 0.3),
    noise: object = _NOISE,
    dt: float = 0.04,
    horizon: int = 200,
    start: Values = ((-0.1, 0.1), (-0.1, 0.1), 0, 0, 0, 0),
) -> Definition:
    """One rotor at full throttle gives ``thrust`` in m/s**2 and ``torque`` in rad/s**2. ``a`` leans toward ``x``."""
    thrust, torque = check.positive(thrust, "thrust"), check.positive(torque, "torque")
    to_x, to_z = point(goal, ("x", "z"), "goal")
    lift = f"{thrust}*(left + right)"
    drift = {
        "x": "vx",
        "z": "vz",
        "a": "w",
        "vx": f"{lift}*sin(a)",
        "vz": f"{lift}*cos(a) - 9.8",
        "w": f"{torque}*(left - right)",
    }
    model = Model.from_equations(drift, ["left", "right"], noise)
    problem = Problem(
        states={"x": (-2.2, 2.2), "z": (-1.2, 1.2), "a": (-1.2, 1.2), "vx": (-4, 4), "vz": (-4, 4), "w": (-8, 8)},
        inputs={"left": (0, 1), "right": (0, 1)},
        safe=["x <= 2", "x >= -2", "z <= 1", "z >= -1"],
        start=named(start, model.states),
        dt=dt,
        horizon=horizon,
    )
    hold = f"{4.9 / thrust} + 0.15*({to_z} - z - vz)"
    turn = f"(0.5*({clipped(f'0.15*({to_x} - x) - 0.22*vx', 0.4)} - a) - 0.12*w)"
    return Definition(
        model,
        problem,
        reward=f"exp(-sqrt((x - {to_x})**2 + (z - {to_z})**2)/2 - a**2 - w**2/20)",
        scene=Room(problem, (to_x, to_z)),
        basis=("1", "vx", "vz", "w", "sin(a)", "cos(a)"),
        pilot={"left": f"{hold} + {turn}", "right": f"{hold} - {turn}"},
    )


class Room(Scene):
    """From the side."""

    inches = (6.4, 3.52)

    def __init__(self, problem: Problem, goal: tuple[float, float]) -> None:
        super().__init__(problem)
        self.goal, self.plane.ranges = goal, [(-2.7, 2.7), (-1.25, 1.25)]

    def draw(self, axes: "Axes") -> None:
        super().draw(axes)
        mark_goal(axes, *self.goal)
        axes.set_aspect("equal")

    def body(self, x: Array) -> list[Part]:
        parts = [Part(bar((-0.25, 0), (0.25, 0), 0.035), DARK)]
        for side in (-1, 1):
            parts += [
                Part(bar((0.25 * side, -0.02), (0.25 * side, 0.08), 0.04), DARK),
                Part(bar((0.06 * side, 0), (0.12 * side, -0.14), 0.02), DARK),
                Part(ellipse((0.25 * side, 0.095), 0.15, 0.022)),
            ]
        return placed([*parts, Part(ellipse((0, 0), 0.11, 0.07))], x[:2], -x[2])
