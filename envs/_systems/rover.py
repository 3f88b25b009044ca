"""A wheeled rover that laps a pillar, and earns more the closer it passes."""

import math
from typing import TYPE_CHECKING

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, check
from scbf.envs._scene import DARK, FAINT, GOAL, Part, Scene, bar, placed
from .definition import Definition, Values, named

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOISE = {"a": 0.1, "v": 0.1}


def rover(
    drag: float = 0.2,
    noise: object = _NOISE,
    dt: float = 0.05,
    horizon: int = 200,
    start: Values = (2.4, (-0.1, 0.1), 1.57, 0),
) -> Definition:
    """A unicycle in SI units, with its heading ``a`` and speed ``v``."""
    drift = {"x": "v*cos(a)", "y": "v*sin(a)", "a": "turn", "v": f"push - {check.number(drag, 'drag')}*v"}
    model = Model.from_equations(drift, ["push", "turn"], noise)
    problem = Problem(
        states={"x": (-4, 4), "y": (-4, 4), "a": (-math.pi, math.pi), "v": (-1, 2.5)},
        inputs={"push": (-2, 2), "turn": (-2, 2)},
        safe=["x**2 + y**2 >= 1", "(x - 3)**2 + (y - 3)**2 >= 0.5", "(x + 3)**2 + (y + 3)**2 >= 0.5"],
        start=named(start, model.states),
        dt=dt,
        horizon=horizon,
        periodic=["a"],
    )
    radius, momentum = "sqrt(x**2 + y**2)", "v*(x*sin(a) - y*cos(a))"
    inward = f"atan2(y, x) + pi/2 + atan({radius} - 0.8)"
    return Definition(
        model,
        problem,
        reward=f"exp(1 - {radius})*(1 + tanh({momentum}))/2",
        scene=Yard(problem),
        basis=("1", "v", "sin(a)", "cos(a)", "v*cos(a)", "v*sin(a)"),
        pilot={"push": "2*(1.3 - v)", "turn": f"3*sin({inward} - a) + v/max({radius}, 0.8)"},
    )


class Yard(Scene):
    """From above. The dashed fence is the edge of the box, which a risk filter also holds."""

    inches = (4.8, 4.8)

    def draw(self, axes: "Axes") -> None:
        super().draw(axes)
        axes.plot([-4, 4, 4, -4, -4], [-4, -4, 4, 4, -4], "--", color=FAINT, lw=1)
        turn = np.linspace(0, 1.5 * np.pi)
        axes.plot(0.55 * np.cos(turn), 0.55 * np.sin(turn), ">-", markevery=[-1], color=GOAL, label="way round")
        axes.set_aspect("equal")

    def body(self, x: Array) -> list[Part]:
        wheels = [Part(bar((at - 0.09, y), (at + 0.09, y), 0.1), DARK) for at in (-0.17, 0.15) for y in (-0.19, 0.19)]
        hull = np.array([(-0.28, -0.15), (0.22, -0.15), (0.34, 0), (0.22, 0.15), (-0.28, 0.15)])
        return placed([*wheels, Part(hull), Part(bar((0.08, 0), (0.16, 0), 0.2), "white")], x[:2], x[2])
