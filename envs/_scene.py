"""What a picture of a system shows. It takes axes to draw on, and so imports no matplotlib."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scbf.core import Problem
from scbf.core._internal import Array, Plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DARK, FAINT, GOAL = "#343a40", "#adb5bd", "#2b8a3e"


class Part(NamedTuple):
    """A polygon, shape (corners, 2). One with no colour takes that of whoever is in control."""

    corners: Array
    colour: str | None = None


class Scene:
    """Any system, as a point in the plane of two states. A robot overrides what it needs."""

    inches = (4.8, 4.0)

    def __init__(self, problem: Problem) -> None:
        self.plane = Plane(problem)

    def draw(self, axes: "Axes") -> None:
        """What stands still."""
        self.plane.draw(axes)

    def project(self, path: Array) -> tuple[Array, Array]:
        """The trail that a path of shape (steps, n) leaves, as coordinates across and up."""
        return self.plane.project(path)

    def body(self, x: Array) -> list[Part]:
        """What moves, from the back to the front. With no parts, a dot ends the trail."""
        return []


def mark_goal(axes: "Axes", across: float, up: float) -> None:
    axes.plot(across, up, "*", color=GOAL, ms=13, label="goal", zorder=3)


def bar(start: ArrayLike, end: ArrayLike, width: float) -> Array:
    """The rectangle around a line."""
    a, b = np.asarray(start, dtype=float), np.asarray(end, dtype=float)
    side = (b - a)[::-1] * [-1, 1] * width / (2 * max(float(np.hypot(*(b - a))), 1e-12))
    return np.array([a + side, b + side, b - side, a - side])


def ellipse(centre: ArrayLike, across: float, up: float | None = None) -> Array:
    turn = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    rim: Array = np.asarray(centre) + np.c_[across * np.cos(turn), (up or across) * np.sin(turn)]
    return rim


def placed(parts: list[Part], position: Array, angle: float) -> list[Part]:
    """Parts that are drawn about the origin, turned anticlockwise and moved."""
    cos, sin = np.cos(angle), np.sin(angle)
    return [Part(corners @ np.array([[cos, sin], [-sin, cos]]) + position, colour) for corners, colour in parts]
