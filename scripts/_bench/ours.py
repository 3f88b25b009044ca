"""The benchmark's problems in scbf. Run as a file, it gives one answer and ends: the time to a first answer."""

import json
import sys
from typing import Any

from scbf.core import Model, Problem
from scbf.filters import ZeroingFilter


def make_filter(obstacles: list[list[float]]) -> ZeroingFilter:
    """Cruise control, or with obstacles (x, y, radius) a double integrator. The condition is h'' + 2h' + h >= 0."""
    states: dict[str, Any]
    if obstacles:
        model = Model.from_equations({"x": "vx", "y": "vy", "vx": "ax", "vy": "ay"}, ["ax", "ay"])
        states = {"x": (-5, 5), "y": (-5, 5), "vx": (-2, 2), "vy": (-2, 2)}
        safe = [f"(x - {x})**2 + (y - {y})**2 >= {radius**2}" for x, y, radius in obstacles]
        start = {"x": -5, "y": -5, "vx": 0, "vy": 0}
    else:
        model = Model.from_equations({"v": "(4856*u - 0.1 - 5*v - 0.25*v**2)/1650", "z": "13.89 - v"}, ["u"])
        states, safe, start = {"v": (10, 20), "z": (10, 20)}, ["z >= 10"], {"v": 10, "z": 15}
    return ZeroingFilter(model, Problem(states, dict.fromkeys(model.inputs, (-1, 1)), safe, start, 0.1, 300), gains=1.0)


if __name__ == "__main__":
    _obstacles, _x, _u = json.loads(sys.argv[1])
    print(make_filter(_obstacles)(_x, _u).action)
