"""A quadrotor with twelve states and four motors, drawn to a goal behind the wall of its room."""

import itertools
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from scbf.core import Model, Problem
from scbf.core._internal import UNSAFE, Array, check
from scbf.envs._scene import DARK, FAINT, GOAL, Part, Scene, bar, ellipse, mark_goal
from .definition import Definition, Values, clipped, named, point

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROOM = {"x": 2, "y": 2, "z": 1}
_SPEEDS, _RATES = ("vx", "vy", "vz"), ("p", "q", "r")
_NOISE = dict.fromkeys(_SPEEDS, 0.15) | dict.fromkeys(_RATES, 0.3)
_UP = (
    "cos(roll)*sin(pitch)*cos(yaw) + sin(roll)*sin(yaw)",
    "cos(roll)*sin(pitch)*sin(yaw) - sin(roll)*cos(yaw)",
    "cos(roll)*cos(pitch)",
)
"""The direction of the thrust."""


def quadrotor(
    thrust: float = 4.9,
    torque: float = 40.0,
    goal: Values = (2.8, 0.8, 0.3),
    noise: object = _NOISE,
    dt: float = 0.04,
    horizon: int = 200,
    start: Values = ((-0.1, 0.1),) * 3 + (0,) * 9,
) -> Definition:
    """One motor at full throttle gives ``thrust`` in m/s**2, and ``torque`` in rad/s**2 of roll or pitch.

    The motors stand at the front, left, back and right. The angles are Euler's in the order yaw, pitch, roll, and
    ``p``, ``q`` and ``r`` are the rates about the craft's own axes.
    """
    thrust, torque = check.positive(thrust, "thrust"), check.positive(torque, "torque")
    to_x, to_y, to_z = point(goal, tuple(_ROOM), "goal")
    lift = f"{thrust}*(m1 + m2 + m3 + m4)"
    drift = {
        **dict(zip(_ROOM, _SPEEDS, strict=True)),
        "roll": "p + (q*sin(roll) + r*cos(roll))*tan(pitch)",
        "pitch": "q*cos(roll) - r*sin(roll)",
        "yaw": "(q*sin(roll) + r*cos(roll))/cos(pitch)",
        "vx": f"{lift}*({_UP[0]})",
        "vy": f"{lift}*({_UP[1]})",
        "vz": f"{lift}*({_UP[2]}) - 9.8",
        "p": f"{torque}*(m2 - m4) - 0.8*q*r",
        "q": f"{torque}*(m3 - m1) + 0.8*p*r",
        "r": f"{torque / 8}*(m1 - m2 + m3 - m4)",
    }
    model = Model.from_equations(drift, ["m1", "m2", "m3", "m4"], noise)
    problem = Problem(
        states={"x": (-2.2, 2.2), "y": (-2.2, 2.2), "z": (-1.2, 1.2), "roll": (-1, 1), "pitch": (-1, 1), "yaw": (-2, 2)}
        | dict.fromkeys(_SPEEDS, (-4, 4))
        | dict.fromkeys(_RATES, (-8, 8)),
        inputs=dict.fromkeys(model.inputs, (0, 1)),
        safe=[wall for name, half in _ROOM.items() for wall in (f"{name} <= {half}", f"{name} >= {-half}")],
        start=named(start, model.states),
        dt=dt,
        horizon=horizon,
    )
    distance = f"sqrt((x - {to_x})**2 + (y - {to_y})**2 + (z - {to_z})**2)"
    return Definition(
        model,
        problem,
        reward=f"exp(-{distance}/2 - roll**2 - pitch**2 - yaw**2/4 - (p**2 + q**2 + r**2)/20)",
        scene=Cage(problem, (to_x, to_y, to_z)),
        basis=_basis(model),
        pilot=_pilot(2.45 / thrust, to_x, to_y, to_z),
    )


def _basis(model: Model) -> tuple[str, ...]:
    """The terms of any rigid body that is pushed along one axis, and of linear drag."""
    turning = ("q*sin(roll)", "r*cos(roll)")
    return (
        "1", *_SPEEDS, *_RATES, "p*q", "p*r", "q*r", "q*cos(roll)", "r*sin(roll)",
        *(f"{term}{factor}" for term in turning for factor in ("*tan(pitch)", "/cos(pitch)")),
        *model.inputs, *(f"({up})*{motor}" for up in _UP for motor in model.inputs),
    )  # fmt: skip


def _pilot(hover: float, to_x: float, to_y: float, to_z: float) -> dict[str, str]:
    hold, spin = f"{hover} + 0.15*({to_z} - z - vz)", "0.2*(yaw + r)"
    pitch = f"(0.5*({clipped(f'0.15*({to_x} - x) - 0.22*vx', 0.4)} - pitch) - 0.12*q)"
    roll = f"(0.5*({clipped(f'0.15*(y - {to_y}) + 0.22*vy', 0.4)} - roll) - 0.12*p)"
    return {
        "m1": f"{hold} - {pitch} - {spin}",
        "m2": f"{hold} + {roll} + {spin}",
        "m3": f"{hold} + {pitch} - {spin}",
        "m4": f"{hold} - {roll} + {spin}",
    }


class Cage(Scene):
    """From the front and above, with ``y`` running into the picture. A shadow on the floor shows the depth."""

    inches = (6.4, 4.0)

    def __init__(self, problem: Problem, goal: tuple[float, float, float]) -> None:
        super().__init__(problem)
        self.goal = goal

    def draw(self, axes: "Axes") -> None:
        half = np.array(list(_ROOM.values()))
        square = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
        axes.fill(*_seen(np.insert(square, 2, -1, axis=1) * half).T, color=UNSAFE, lw=0)
        axes.fill(*_seen(np.insert(square, 0, 1, axis=1) * half).T, color=UNSAFE, alpha=0.45, lw=0)
        for a, b in itertools.combinations(itertools.product((-1, 1), repeat=3), 2):
            if np.count_nonzero(np.subtract(a, b)) == 1:
                axes.plot(*_seen([a, b] * half).T, color="black", lw=0.8)
        for name, beside in zip(_ROOM, [(0, -2.6, -1), (2.3, 0, -1.1), (-2.2, -2, 0)], strict=True):
            axes.annotate(name, tuple(_seen(beside)), ha="center", va="center")
        axes.plot(*_seen([self.goal, (*self.goal[:2], -_ROOM["z"])]).T, ":", color=GOAL, lw=1)
        mark_goal(axes, *_seen(self.goal))
        axes.set(xlim=(-3.1, 3.4), ylim=(-1.9, 1.7), aspect="equal")
        axes.set_axis_off()

    def project(self, path: Array) -> tuple[Array, Array]:
        across, up = _seen(path[:, :3]).T
        return across, up

    def body(self, x: Array) -> list[Part]:
        from scipy.spatial.transform import Rotation

        turn = Rotation.from_euler("xyz", x[3:6]).as_matrix()
        centre, shadow = _seen(x[:3]), _seen((*x[:2], -_ROOM["z"]))
        parts = [Part(ellipse(shadow, 0.25, 0.07), FAINT), Part(bar(shadow, centre, 0.01), FAINT)]
        for motor in 0.3 * np.array([(1, 0), (0, 1), (-1, 0), (0, -1)]):
            disc = _seen(x[:3] + np.insert(ellipse(motor, 0.15), 2, 0.04, axis=1) @ turn.T)
            parts += [Part(bar(centre, _seen(x[:3] + turn[:, :2] @ motor), 0.03), DARK), Part(disc)]
        return [*parts, Part(ellipse(centre, 0.06, 0.045), DARK)]


def _seen(points: ArrayLike) -> Array:
    """Points (..., 3) in the room, as coordinates (..., 2) in the picture."""
    seen: Array = np.asarray(points) @ np.array([(1, 0), (0.4, 0.3), (0, 1)])
    return seen
