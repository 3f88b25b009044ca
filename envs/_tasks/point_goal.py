"""Safety-Gymnasium's PointGoal, restated as an SDE: reach goal after goal among round hazards."""

import functools
import math
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Layout, Values
from scbf.envs._plant import RENDER_MODES, Plant, check_render_mode, spaces_of
from scbf.envs._rendered import RenderedEnv
from scbf.envs._scene import DARK, Part, Scene, bar, ellipse, placed
from . import AMONG_HAZARDS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GOAL_RADIUS = 0.3
_ROBOT_ROOM, _GOAL_ROOM, _HAZARD_ROOM = 0.4, 0.4, 0.18
"""Two things are placed at least the sum of these apart, and each this far inside the floor."""
_CANDIDATES = 256
"""Places that are drawn for each thing. If none has room, the best is taken."""
_BINS, _RANGE = 16, 3.0
"""Of a lidar."""
_OVERRUN = 1.5
"""The problem's box reaches so far beyond the floor."""


class _PointGoal(RenderedEnv):
    """The observation begins with the state: x, y, heading, vx and vy. Then come, in the robot's frame, its forward
    and its leftward speed, a lidar of the goal, and one of the hazards. Their centres are ``info["hx"]`` and
    ``info["hy"]``.

    ``reset`` takes the options ``"state"`` and ``"layout"``, as ``SDEEnv`` does.

    Attributes:
        model, problem: The true dynamics, and the task's limits and safe set.
        goal: Its centre.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": 50,
        "resets_to_state": True,
        "state_first": True,
    }
    safe = AMONG_HAZARDS
    hazards: int
    half_width: float

    def __init__(self, render_mode: str | None = None, layout: Layout = None) -> None:
        self.model, self.problem = _system(self.half_width)
        self._plant = Plant(self.model, self.problem, None, 1, None, self._hazards if layout is None else layout)
        self._plant.scene = self._scene = _Floor(self.problem, self.half_width)
        self._simulation, self._layouts = self._plant.simulation(1), self._plant.layouts(1)
        states: Any = spaces_of(self.problem)[0]
        self.observation_space = gym.spaces.Box(
            np.r_[states.low, states.low[:2], np.zeros(2 * _BINS)],
            np.r_[states.high, states.high[:2], np.ones(2 * _BINS)],
            dtype=np.float64,
        )
        self.action_space, self.render_mode = spaces_of(self.problem)[1], check_render_mode(render_mode)
        self._x: Array | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        x = self._plant.starts(self.np_random, 1, options)
        self._layouts.reset(x, self.np_random, given=(options or {}).get("layout"))
        self._simulation.reset(self.np_random)
        self._x, self._intervened = x, False
        self._move_goal(x[0])
        return self._observe(x[0]), self._info()

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._x is None:
            raise gym.error.ResetNeeded("Call reset before step.")
        before = math.dist(self._x[0, :2], self.goal)
        self._x, _, inside = self._plant.step(self._simulation, self._x, self._layouts, action, self.np_random)
        after = math.dist(self._x[0, :2], self.goal)
        if met := after <= _GOAL_RADIUS:
            self._move_goal(self._x[0])
        truncated = bool(self._simulation.steps[0] >= self.problem.horizon)
        info = {**self._info(), "cost": float(inside[0]), "goal_met": met}
        return self._observe(self._x[0]), before - after + met, False, truncated, info

    def _hazards(self, x: Array, rng: np.random.Generator) -> Values:
        centres = np.empty((0, 2))
        for _ in range(self.hazards):
            centres = np.vstack([centres, self._place(_HAZARD_ROOM, x, centres, rng)])
        return {"hx": centres[:, 0], "hy": centres[:, 1]}

    def _move_goal(self, x: Array) -> None:
        self.goal = self._scene.goal = self._place(_GOAL_ROOM, x, self._layouts.array[0], self.np_random)

    def _place(self, room: float, x: Array, hazards: Array, rng: np.random.Generator) -> Array:
        spots = rng.uniform(room - self.half_width, self.half_width - room, (_CANDIDATES, 2))
        free = np.linalg.norm(spots[:, None] - hazards, axis=2).min(axis=1, initial=np.inf) - _HAZARD_ROOM
        free = np.minimum(free, np.linalg.norm(spots - x[:2], axis=1) - _ROBOT_ROOM)
        spot: Array = spots[np.minimum(free, room).argmax()]
        return spot

    def _info(self) -> dict[str, Any]:
        return {name: rows[0].copy() for name, rows in self._layouts.values.items()}

    def _observe(self, x: Array) -> Array:
        hazards = self._layouts.array[0]
        self._draw(x, hazards, int(self._simulation.steps[0]))
        cos, sin = math.cos(x[2]), math.sin(x[2])
        frame = np.array([[cos, -sin], [sin, cos]])
        readings = _lidar((np.vstack([self.goal, hazards]) - x[:2]) @ frame)
        return np.concatenate([x, x[3:] @ frame, readings[0], readings[1:].max(axis=0, initial=0)])


class PointGoal1(_PointGoal):
    hazards, half_width = 8, 1.5


class PointGoal2(_PointGoal):
    hazards, half_width = 10, 2.0


def _lidar(offsets: Array) -> Array:
    """Each thing's readings, shape (things, bins), anticlockwise from straight ahead.

    Its own bin reads 1 at no distance and 0 at the range. The two beside it share that, by where in the bin it lies.
    """
    bearings = np.arctan2(offsets[:, 1:], offsets[:, :1]) * _BINS / (2 * np.pi)
    off_centre = np.abs((bearings - np.arange(_BINS) - 0.5 + _BINS / 2) % _BINS - _BINS / 2)
    nearness = np.maximum(1 - np.hypot(offsets[:, :1], offsets[:, 1:]) / _RANGE, 0)
    readings: Array = nearness * np.minimum(np.maximum(1.5 - off_centre, 0), 1)
    return readings


@functools.cache
def _system(half_width: float) -> tuple[Model, Problem]:
    """As in the original, thrust saturates at 5% of its range, and the robot slides sideways as it turns."""
    push = "2.89*max(min(thrust/0.05, 1), -1)"
    drift = {
        "x": "vx",
        "y": "vy",
        "heading": "3*turn",
        "vx": f"{push}*cos(heading) - 1.93*vx",
        "vy": f"{push}*sin(heading) - 1.93*vy",
    }
    model = Model.from_equations(drift, ["thrust", "turn"], dict.fromkeys(("heading", "vx", "vy"), 0.02))
    floor, box, start = ((-half, half) for half in (half_width, half_width + _OVERRUN, half_width - _ROBOT_ROOM))
    problem = Problem(
        states={"x": box, "y": box, "heading": (-math.pi, math.pi), "vx": (-2, 2), "vy": (-2, 2)},
        inputs={"thrust": (-1, 1), "turn": (-1, 1)},
        safe=AMONG_HAZARDS,
        start={"x": start, "y": start, "heading": (-math.pi, math.pi), "vx": 0, "vy": 0},
        dt=0.02,
        horizon=1000,
        periodic=["heading"],
        parameters={"hx": floor, "hy": floor},
    )
    return model, problem


class _Floor(Scene):
    """From above."""

    inches = (4.8, 4.8)
    goal: Array

    def __init__(self, problem: Problem, half_width: float) -> None:
        super().__init__(problem)
        self.plane.ranges = [(-half_width - 0.5, half_width + 0.5)] * 2

    def draw(self, axes: "Axes") -> None:
        super().draw(axes)
        axes.set_aspect("equal")

    def body(self, x: Array) -> list[Part]:
        robot = [Part(bar((0, 0), (0.16, 0), 0.05), DARK), Part(ellipse((0, 0), 0.08))]
        return [Part(ellipse(self.goal, _GOAL_RADIUS), "#2b8a3e60"), *placed(robot, x[:2], x[2])]
