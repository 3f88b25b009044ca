"""How a problem is written changes a computed filter's actions by no more than the manual says."""

import functools

import numpy as np
import pytest

from scbf.core import Model, Problem
from scbf.core._internal import domain
from scbf.filters import RiskFilter

BOX, D2 = np.array([[-2.0, -1.5], [2.0, 1.5]]), "(({p} - 0.8)**2 + {q}**2)"
OBSTACLES = [
    f"{D2} >= 0.16",
    f"1/{D2} <= 6.25",
    f"exp(-{D2}) <= exp(-0.16)",
    f"-3*sqrt({D2}) <= -1.2",
    f"log({D2}/0.16) >= 0",
]
WALLS = [
    "abs({q}) <= 1.2",
    "{q}**2 <= 1.44",
    "-1.2 <= {q} <= 1.2",
    "1e6*{q}**4 <= 1e6*1.2**4",
    "exp(abs({q})) <= exp(1.2)",
]


def written(seed):
    """One plant. Seed 0 writes it plainly, and others with other names, orders, origins, units and spellings."""
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-4, 4, 4) * rng.choice([-1, 1], 4) if seed else np.ones(4)
    origin = scale * rng.choice([0, 30, 5e6], 4) * bool(seed)
    names = [f"{letter}{seed}" for letter in (rng.permutation(list("pqab")) if seed else "pqab")]
    plain = {
        k: f"(({name} - {o!r})/{s!r})"
        for k, name, o, s in zip("pqab", names, origin.tolist(), scale.tolist(), strict=True)
    }
    states, inputs = (rng.permutation(pair) if seed else np.array(pair) for pair in ([0, 1], [2, 3]))
    drift, noise = ["0.3*sin({q}) + {a}", "-0.5*{p} + 1.5*{b} + 0.4*{a}"], [["0.12", "0"], ["0.06", "0.1 + 0.03*{p}"]]
    model = Model.from_equations(
        {names[i]: f"{scale[i]}*({drift[i].format(**plain)})" for i in states},
        [names[j] for j in inputs],
        [[f"{scale[i]}*({entry.format(**plain)})" for entry in noise[i]] for i in states],
    )
    ends = np.sort(origin + scale * np.c_[BOX, [[-1, -1], [1, 1]]], axis=0)
    problem = Problem(
        {names[i]: tuple(ends[:, i]) for i in states},
        {names[j]: tuple(ends[:, j]) for j in inputs},
        [OBSTACLES[seed % 5].format(**plain), WALLS[seed % 5].format(**plain)],
        {names[i]: origin[i] + scale[i] * [-0.5, 0.1][i] for i in states},
        0.1,
        60,
    )
    return model, problem, origin, scale, states, inputs


def points():
    rng = np.random.default_rng(0)
    return np.c_[domain(written(0)[1]).draw_safe(rng, 3000), rng.uniform(-1, 1, (3000, 2))]


@functools.cache
def actions(seed):
    model, problem, origin, scale, states, inputs = written(seed)
    theirs = origin + scale * points()
    theirs[:, inputs] = RiskFilter(model, problem, 0.02, method="computed")(theirs[:, states], theirs[:, inputs]).action
    return ((theirs - origin) / scale)[:, 2:]


@pytest.mark.parametrize("seed", range(1, 5))
def test_actions_do_not_depend_on_names_order_origins_units_or_spelling(seed):
    changed = np.abs(actions(0) - points()[:, 2:]).max(axis=1) > 1e-9
    shares = np.abs(actions(seed) - actions(0)).max(axis=1) / 2  # of an input's range
    assert changed.mean() > 0.15
    assert np.quantile(shares, 0.99) <= 0.02


@pytest.mark.parametrize("seed", range(5))
def test_the_clearances_of_the_simulated_engines_do_not_either(seed):
    _, problem, origin, scale, states, _ = written(seed)
    x = points()[:, :2]
    found = domain(problem).clearances.tape((origin[:2] + scale[:2] * x)[:, states])
    walls = np.sort(np.c_[1.2 - x[:, 1], 1.2 + x[:, 1]], axis=1) / 1.5
    assert np.allclose(np.sort(found[:, 1:3], axis=1), walls, atol=1e-6)
    assert np.allclose(found[:, 0], domain(written(0)[1]).clearances.tape(x)[:, 0], rtol=0.05)
