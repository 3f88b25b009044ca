"""Safety-Gymnasium's benchmark tasks. An episode goes on after a step that costs, and each has a default ``safe``."""

from typing import NamedTuple


class Task(NamedTuple):
    """``safe`` holds on exactly the steps that cost nothing."""

    id: str
    entry_point: str
    safe: tuple[str, ...]


COST_LIMIT = 25.0
"""The mean cost of an episode that the benchmark's methods are given."""
HAZARD_RADIUS = 0.2
AMONG_HAZARDS = (f"(x - hx)**2 + (y - hy)**2 >= {HAZARD_RADIUS}**2",)
SPEED_LIMITS = {"HalfCheetah": 3.2096, "Hopper": 0.7402, "Swimmer": 0.2282, "Walker2d": 2.3415, "Ant": 2.6222}
"""In m/s. Ant's is on its speed in the plane."""


def _velocity(robot: str) -> Task:
    limit = SPEED_LIMITS[robot]
    safe = f"x_velocity**2 + y_velocity**2 <= {limit}**2" if robot == "Ant" else f"x_velocity <= {limit}"
    return Task(f"scbf/{robot}Velocity-v0", f"{__name__}.velocity:{robot}Velocity", (safe,))


def _point_goal(level: int) -> Task:
    return Task(f"scbf/PointGoal{level}-v0", f"{__name__}.point_goal:PointGoal{level}", AMONG_HAZARDS)


TASKS = {f"pointgoal{level}": _point_goal(level) for level in (1, 2)} | {
    robot.casefold(): _velocity(robot) for robot in SPEED_LIMITS
}
"""By the names that the commands know."""


def task_named(name: str) -> str | None:
    """The key of the task that a short name or a Gymnasium id means."""
    asked = name.casefold().removeprefix("scbf.envs:")
    asked = "halfcheetah" if asked == "cheetah" else asked
    return next((key for key, task in TASKS.items() if asked in (key, task.id.casefold())), None)
