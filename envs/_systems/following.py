"""Cruise control behind a leader who may brake at any time."""

from typing import TYPE_CHECKING

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import UNSAFE, Array, check
from scbf.envs._scene import DARK, FAINT, Part, Scene, bar, ellipse, placed
from .definition import Definition, Values, named

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOISE = {"v": 0.2, "z": 0.2}
_LENGTH = 4.5


def following(
    braking: float = 2.5,
    acceleration: float = 2.0,
    target_speed: float = 30.0,
    min_gap: float = 5.0,
    noise: object = _NOISE,
    dt: float = 0.1,
    horizon: int = 600,
    start: Values = (15.0, 15.0, 30.0),
) -> Definition:
    """In SI units. The leader's speed is measured and cannot jump, so it is a state, and its rate the disturbance."""
    gap, target = check.number(min_gap, "min_gap"), check.positive(target_speed, "target_speed")
    drift = {"v": "(4856*u - 0.1 - 5*v - 0.25*v**2)/1650", "lead": "a", "z": "lead - v"}
    model = Model.from_equations(drift, ["u"], noise, disturbances=["a"])
    problem = Problem(
        states={"v": (0, 32), "lead": (0, 32), "z": (gap - 1, gap + 75)},
        inputs={"u": (-1, 1)},
        safe=[f"z >= {gap:.15g}"],
        start=named(start, model.states),
        dt=dt,
        horizon=horizon,
        open_edges={"v": "low", "lead": "both", "z": "high"},
        disturbances={"a": (-check.positive(braking, "braking"), check.positive(acceleration, "acceleration"))},
    )
    reward = f"1 - ((v - {target})/{target})**2"
    return Definition(model, problem, reward, Road(problem, gap), pilot={"u": f"0.5*({target} - v)"})


class Road(Scene):
    """From the side, moving with the leader. A bar over each car shows how far it goes in half a second."""

    inches = (7.2, 2.4)

    def __init__(self, problem: Problem, gap: float) -> None:
        super().__init__(problem)
        self.gap = gap

    def draw(self, axes: "Axes") -> None:
        axes.axvspan(-self.gap, 0, color=UNSAFE, lw=0)
        axes.axhline(0, color=DARK, lw=1)
        axes.set(xlim=(-self.gap - 45, 17), ylim=(-1.5, 6), yticks=[], xlabel="distance from the leader (m)")

    def project(self, path: Array) -> tuple[Array, Array]:
        return -path[:, 2], np.full(len(path), -0.7)

    def body(self, x: Array) -> list[Part]:
        return [*_car(_LENGTH, x[1], FAINT), *_car(-x[2], x[0], None)]


def _car(front: float, speed: float, colour: str | None) -> list[Part]:
    hull = np.array([(-4.5, 0.4), (0, 0.4), (0, 1), (-1.1, 1.2), (-1.8, 1.8), (-3.7, 1.8), (-4.5, 1.2)])
    wheels = [Part(ellipse((at, 0.4), 0.5, 0.4), DARK) for at in (-3.6, -0.9)]
    height = 3.0 if colour else 3.8
    pace = Part(bar((-_LENGTH, height), (speed / 2 - _LENGTH, height), 0.3), colour)
    return placed([Part(hull, colour), *wheels, pace], np.array([front, 0.0]), 0.0)
