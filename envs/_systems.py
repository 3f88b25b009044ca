"""The paper's two systems. Input limits, horizons, rewards, the lead speed and ACC's step are this project's."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import check, quote, unknown
from scbf.envs._env import SDEEnv
from scbf.envs._vector import SDEVectorEnv

System = tuple[Model, Problem, str]
Start = Mapping[str, Any] | Sequence[Any]


def nonlinear(
    damping: float = 0.6,
    gain: float = 10.0,
    noise: object = 0.2,
    dt: float = 0.01,
    horizon: int = 300,
    start: Start = (-0.1, 0.7),
) -> System:
    """Example 1. The paper's input is ``gain * u``."""
    damping, gain = check.number(damping, "damping"), check.number(gain, "gain")
    model = Model.from_equations({"x1": f"{-damping}*x1 - x2", "x2": f"x1**3 + {gain}*x2*u"}, ["u"], noise)
    problem = Problem(
        states={"x1": (-1.1, 1.1), "x2": (-1.1, 1.1)},
        inputs={"u": (-1, 1)},
        safe=["x1**2 + x2**2 <= 1"],
        start=_named(start, model.states),
        dt=dt,
        horizon=horizon,
    )
    return model, problem, "x2**2"


def acc(
    mass: float = 1650.0,
    force: float = 4856.0,
    drag: Sequence[float] = (0.1, 5.0, 0.25),
    lead_speed: float = 13.89,
    target_speed: float = 22.0,
    min_gap: float = 10.0,
    noise: object = 0.5,
    dt: float = 0.1,
    horizon: int = 300,
    start: Start = (10.0, 15.0),
) -> System:
    """Example 2, adaptive cruise control, in SI units. The paper's input is ``force * u``."""
    mass, force = check.positive(mass, "mass"), check.positive(force, "force")
    lead, target = check.number(lead_speed, "lead_speed"), check.positive(target_speed, "target_speed")
    gap = check.number(min_gap, "min_gap")
    f0, f1, f2 = (check.number(value, "drag") for value in _named(drag, ("f0", "f1", "f2")).values())
    drift = {"v": f"({force}*u - {f0} - {f1}*v - {f2}*v**2)/{mass}", "z": f"{lead} - v"}
    model = Model.from_equations(drift, ["u"], noise)
    problem = Problem(
        states={"v": (0, max(25, 1.5 * lead)), "z": (gap - 1, gap + 40)},
        inputs={"u": (-1, 1)},
        safe=[f"z >= {gap:.15g}"],
        start=_named(start, model.states),
        dt=dt,
        horizon=horizon,
        open_edges={"v": "low", "z": "high"},
    )
    return model, problem, f"1 - ((v - {target})/{target})**2"


def _named(values: Start, names: tuple[str, ...]) -> Mapping[str, Any]:
    if isinstance(values, Mapping):
        return values
    if len(items := check.listed(values, ", ".join(names))) != len(names):
        raise ScbfError(f"Give one value for each of {', '.join(names)}, got {quote(values)}.")
    return dict(zip(names, items, strict=True))


def _build(system: Callable[..., System], base: type, settings: dict[str, Any]) -> System:
    """Take the system's own keywords out of ``settings``, and leave those of the environment."""
    own = inspect.signature(system).parameters
    known = [*own, *(name for name, p in inspect.signature(base).parameters.items() if p.kind is p.KEYWORD_ONLY)]
    for name in settings:
        if name not in known:
            raise unknown("setting", name, known)
    return system(**{name: settings.pop(name) for name in own if name in settings})


class NonlinearEnv(SDEEnv):
    def __init__(self, **settings: Any) -> None:
        super().__init__(*_build(nonlinear, SDEEnv, settings), **settings)


class ACCEnv(SDEEnv):
    def __init__(self, **settings: Any) -> None:
        super().__init__(*_build(acc, SDEEnv, settings), **settings)


class NonlinearVectorEnv(SDEVectorEnv):
    def __init__(self, **settings: Any) -> None:
        super().__init__(*_build(nonlinear, SDEVectorEnv, settings), **settings)


class ACCVectorEnv(SDEVectorEnv):
    def __init__(self, **settings: Any) -> None:
        super().__init__(*_build(acc, SDEVectorEnv, settings), **settings)
