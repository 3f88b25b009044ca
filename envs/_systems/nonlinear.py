"""The paper's Example 1. Its input limits, horizon and reward are this project's."""

from scbf.core import Model, Problem
from scbf.core._internal import check
from .definition import Definition, Values, named


def nonlinear(
    damping: float = 0.6,
    gain: float = 10.0,
    noise: object = 0.2,
    dt: float = 0.01,
    horizon: int = 300,
    start: Values = (-0.1, 0.7),
) -> Definition:
    """The paper's input is ``gain * u``."""
    damping, gain = check.number(damping, "damping"), check.number(gain, "gain")
    model = Model.from_equations({"x1": f"{-damping}*x1 - x2", "x2": f"x1**3 + {gain}*x2*u"}, ["u"], noise)
    problem = Problem(
        states={"x1": (-1.1, 1.1), "x2": (-1.1, 1.1)},
        inputs={"u": (-1, 1)},
        safe=["x1**2 + x2**2 <= 1"],
        start=named(start, model.states),
        dt=dt,
        horizon=horizon,
    )
    return Definition(model, problem, "x2**2")
