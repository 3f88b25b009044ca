"""A plant as the library is told of it: formulas in odd units, written without the simulator's help."""

import math

from scbf.core import Model, Problem
from .plant import Array, Factor, Given, Hazard, Plant, Units, Wall


def states(plant: Plant) -> list[str]:
    return list("xyzpqr"[: plant.n])


def inputs(plant: Plant) -> list[str]:
    return list("abc"[: plant.m])


def parameters(given: Given) -> list[str]:
    return [f"k{i}" for i in range(given.ranges.shape[1])]


def values(given: Given, entries: Array) -> dict[str, Array]:
    """Entries (batch, entries, columns), as a filter is given them."""
    outward = given.units.outward(entries)
    return {name: outward[..., i] for i, name in enumerate(parameters(given))}


def problem(plant: Plant) -> Problem:
    names, (origin, scale), given = states(plant), plant.input_units, plant.given
    start = _ranges(names, plant.state_units.outward(plant.start))
    return Problem(
        states=_ranges(names, plant.state_units.outward(plant.box)),
        inputs={name: (origin[j] - scale[j], origin[j] + scale[j]) for j, name in enumerate(inputs(plant))},
        safe=[_constraint(plant, hazard) for hazard in plant.hazards] + ([_given(plant, given)] if given else []),
        start={name: low if low == high else (low, high) for name, (low, high) in start.items()},
        dt=plant.dt * plant.tick,
        horizon=plant.horizon,
        periodic=list(periods(plant)),
        choices=() if plant.choices is None else plant.input_units.outward(plant.choices).tolist(),
        parameters=_ranges(parameters(given), given.units.outward(given.ranges)) if given else {},
    )


def periods(plant: Plant) -> dict[str, float]:
    return {name: 2 * plant.state_units.scale[i] for i, name in enumerate(states(plant)) if plant.periodic[i]}


def drift(plant: Plant) -> dict[str, str]:
    parts: list[list[str]] = [[] for _ in range(plant.n)]
    for state, weight, factors, j in plant.terms:
        product = [_number(weight * plant.state_units.scale[state] / plant.tick)]
        product += [_factor(plant, factor) for factor in factors]
        product += [] if j is None else [_input(plant, j)]
        parts[state].append("*".join(product))
    return {name: " + ".join(part) for name, part in zip(states(plant), parts, strict=True)}


def noise(plant: Plant) -> list[list[str]]:
    levels = [""] * plant.n
    for state, source, gain, power in plant.swells:
        levels[state] += f"*{'sqrt' if power == 0.5 else ''}(1 + {_number(gain)}*{_state(plant, source)}**2)"
    sigma = plant.sigma * plant.state_units.scale[:, None] / math.sqrt(plant.tick)
    return [[_number(s) + level if s else "0" for s in row] for row, level in zip(sigma, levels, strict=True)]


def written(plant: Plant) -> Model:
    levels = None if plant.sensor is None else (plant.sensor * plant.state_units.scale).tolist()
    sensor = levels and dict(zip(states(plant), levels, strict=True))
    return Model.from_equations(drift(plant), inputs(plant), noise(plant), delay=plant.delay, sensor=sensor or None)


def basis(plant: Plant) -> list[str] | None:
    """Terms that can express the drift and the variance, among decoys. ``None`` where the default ones can."""
    quartics = [f"{_state(plant, swell.source)}**4" for swell in plant.swells if swell.power == 1]
    factors = [factor for term in plant.terms for factor in term.factors]
    if not quartics and all(kind == "power" or plant.periodic[state] for kind, state, _ in factors):
        return None
    needed = ["*".join(_factor(plant, factor) for factor in term.factors) for term in plant.terms if term.factors]
    powers = [_factor(plant, Factor("power", i, k)) for i in range(plant.n) if not plant.periodic[i] for k in (1, 2)]
    return list(dict.fromkeys(["1", *powers, *needed, *quartics]))


def _constraint(plant: Plant, hazard: Hazard) -> str:
    if isinstance(hazard, Wall):
        along = " + ".join(f"{_number(k)}*{_state(plant, i)}" for i, k in enumerate(hazard.normal) if k)
        c = float(hazard.offset)
        return {
            "plain": f"{along} <= {c}",
            "exp": f"exp(3*({along})) <= {math.exp(3 * c)}",
            "cubed": f"{c**3} >= ({along})**3",
        }[hazard.spelling]
    offsets = [f"({_state(plant, i)} - {_number(c)})" for i, c in zip(hazard.states, hazard.centre, strict=True)]
    d2, r = " + ".join(f"{offset}**2" for offset in offsets), float(hazard.radius)
    small_inside, small_outside = {
        "square": (d2, r**2),
        "distance": (f"sqrt({d2})" if len(offsets) > 1 else f"abs{offsets[0]}", r),
        "log": (f"log({d2})", math.log(r**2)),
        "inverse": (1 / r**2, f"1/({d2})"),
        "bump": ("exp(-1)", f"exp(-({d2})/{r**2})"),
        "cosine": (math.cos(math.pi * r), f"cos(pi*{offsets[0]})"),
    }[hazard.spelling]
    return f"{small_inside} {'>=' if hazard.obstacle else '<='} {small_outside}"


def _given(plant: Plant, given: Given) -> str:
    z = [_state(plant, i) for i in given.states]
    k = [_plain(parameters(given), given.units, i) for i in range(given.ranges.shape[1])]
    return {
        "wall": "{z[0]} <= {k[0]}",
        "limit": "abs({z[0]}) <= {k[0]}",
        "walls": "cos({k[0]})*{z[0]} + sin({k[0]})*{z[1]} <= {k[1]}",
        "discs": "({z[0]} - {k[0]})**2 + ({z[1]} - {k[1]})**2 >= {k[2]}**2",
    }[given.kind].format(z=z, k=k)


def _input(plant: Plant, j: int) -> str:
    w = _plain(inputs(plant), plant.input_units, j)
    if j not in plant.curves:
        return w
    kind, k = plant.curves[j]
    return {
        "power": f"{w}**3" if k == 3 else f"{w}*abs({w})**{k - 1}",
        "saturation": f"max(-1, min(1, {w}/{k}))",
        "tanh": f"tanh({w}/{k})",
        "dead zone": f"(max({w} - {k}, 0) + min({w} + {k}, 0))/{1 - k}",
        "stall": f"sin({math.pi / 2 / k}*{w})",
    }[kind]


def _factor(plant: Plant, factor: Factor) -> str:
    z = _state(plant, factor.state)
    if factor.kind == "power":
        return z if factor.k == 1 else f"{z}**{factor.k}"
    return f"{factor.kind}({_number(factor.k)}*{z})"


def _state(plant: Plant, i: int) -> str:
    return _plain(states(plant), plant.state_units, i)


def _plain(names: list[str], units: Units, i: int) -> str:
    """A variable with its units taken off."""
    shifted = f"({names[i]} - {_number(units.origin[i])})" if units.origin[i] else names[i]
    return shifted if units.scale[i] == 1 else f"({shifted}/{_number(units.scale[i])})"


def _number(value: float) -> str:
    return f"({float(value)})" if value < 0 else f"{float(value)}"


def _ranges(names: list[str], box: Array) -> dict[str, tuple[float, float]]:
    return {name: (float(low), float(high)) for name, low, high in zip(names, *box, strict=True)}
