"""A cart that must carry its pole upright toward a goal beyond the end of its track."""

from typing import TYPE_CHECKING

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import UNSAFE, Array, check
from scbf.envs._scene import DARK, FAINT, Part, Scene, bar, ellipse, mark_goal
from .definition import Definition, Values, clipped, named

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TRACK, _TILT = 2, 0.4
_NOISE = {"v": 0.1, "w": 0.2}


def cartpole(
    cart_mass: float = 1.0,
    pole_mass: float = 0.1,
    pole_length: float = 1.0,
    force: float = 10.0,
    goal: float = 2.5,
    noise: object = _NOISE,
    dt: float = 0.04,
    horizon: int = 200,
    start: Values = ((-0.1, 0.1), 0, (-0.03, 0.03), 0),
) -> Definition:
    """A uniform rod on a cart, without friction, in SI units. ``a`` is its angle from upright, toward ``x``."""
    pole, half = check.positive(pole_mass, "pole_mass"), check.positive(pole_length, "pole_length") / 2
    total, force = check.positive(cart_mass, "cart_mass") + pole, check.positive(force, "force")
    goal = check.number(goal, "goal")
    thrust = f"({force}*u + {pole * half}*w**2*sin(a))/{total}"
    swing = f"(9.8*sin(a) - cos(a)*{thrust})/({half}*(4/3 - {pole}*cos(a)**2/{total}))"
    drift = {"x": "v", "v": f"{thrust} - {pole * half}*cos(a)*{swing}/{total}", "a": "w", "w": swing}
    model = Model.from_equations(drift, ["u"], noise)
    problem = Problem(
        states={"x": (-2.2, 2.2), "v": (-4, 4), "a": (-0.45, 0.45), "w": (-4, 4)},
        inputs={"u": (-1, 1)},
        safe=[f"x <= {_TRACK}", f"x >= {-_TRACK}", f"a <= {_TILT}", f"a >= {-_TILT}"],
        start=named(start, model.states),
        dt=dt,
        horizon=horizon,
    )
    lean = clipped(f"0.06*({goal} - x) - 0.1*v", 0.15)
    return Definition(
        model,
        problem,
        reward=f"exp(-abs(x - {goal})/2)",
        scene=Track(problem, 2 * half, goal),
        basis=("1", "v", "w", "a", "a**2", "a**3", "a*w**2", "a**3*w**2"),
        pilot={"u": f"4*(a - {lean}) + 0.8*w"},
    )


class Track(Scene):
    """From the side. The trail is that of the pole's tip, and two rays from the hinge show how far it may lean."""

    inches = (6.4, 2.88)

    def __init__(self, problem: Problem, length: float, goal: float) -> None:
        super().__init__(problem)
        self.length, self.goal = length, goal

    def draw(self, axes: "Axes") -> None:
        for side in (-1, 1):
            axes.axvspan(side * _TRACK, side * 3, color=UNSAFE, lw=0)
            axes.axvline(side * _TRACK, color="black", lw=1)
        axes.axhline(-0.24, color=DARK, lw=2)
        mark_goal(axes, self.goal, 0)
        axes.set(xlabel="x", xlim=(-3, 3), ylim=(-0.4, max(1.5, 1.3 * self.length)), yticks=[], aspect="equal")

    def project(self, path: Array) -> tuple[Array, Array]:
        return path[:, 0] + self.length * np.sin(path[:, 2]), self.length * np.cos(path[:, 2])

    def body(self, x: Array) -> list[Part]:
        hinge = np.array([x[0], 0.0])
        left, right, tip = (hinge + self.length * np.array([np.sin(a), np.cos(a)]) for a in (-_TILT, _TILT, x[2]))
        return [
            *(Part(bar(hinge, limit, 0.012), FAINT) for limit in (left, right)),
            Part(bar((x[0] - 0.27, -0.05), (x[0] + 0.27, -0.05), 0.2)),
            *(Part(ellipse((x[0] + offset, -0.16), 0.07), DARK) for offset in (-0.16, 0.16)),
            Part(bar(hinge, tip, 0.055), DARK),
            Part(ellipse(hinge, 0.035), "white"),
        ]
