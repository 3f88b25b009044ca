"""Obstacles that are given at each call: beside cbfpy's run-time arguments, and as their number grows."""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, Indices, domain, draw_in, require
from scbf.filters import Filter, RiskFilter, ZeroingFilter
from scbf.scripts._bench import theirs
from scbf.scripts._bench.peers import AGREEMENT
from scbf.scripts._bench.timing import call_each, duration, seconds
from scbf.scripts._output import Output

_COUNTS, _CALLS, _EPISODES = (10, 100, 1000), 256, 8
_RADIUS, _NOISE = 0.5, 0.05
_FIELD = 4.0
"""Ten discs lie within this distance along each axis. More lie on a larger field, and are as dense."""
_CLEAR = 1.5
"""No centre is this near the start."""


class _Calls(NamedTuple):
    """States, proposals, and the centres (calls, obstacles, 2) that each is given."""

    x: Array
    u: Array
    centres: Array

    def take(self, rows: Indices) -> "_Calls":
        return _Calls(*(part[rows[:: 1 + len(rows) // _CALLS]] for part in self))


def obstacles(output: Output, quick: bool, seed: int) -> list[dict[str, Any]]:
    """The risk filter takes minutes to build, so a quick run leaves it out."""
    os.environ.update(theirs.SETTINGS)
    require("cbfpy", "bench", "The comparison with cbfpy")
    model, problem = _robot()
    shields: list[Filter] = [ZeroingFilter(model, problem)]
    shields += [] if quick else [RiskFilter(model, problem, 0.01, entries=_COUNTS[0], seed=seed)]
    rng, peer = np.random.default_rng(seed), theirs.make_filter_among(_COUNTS[0], _RADIUS)
    shared = _feasible(shields[0], _episodes(shields[0], _COUNTS[0], rng))
    difference = _compare(shields[0], peer, shared)
    turns = {("cbfpy", "the same calls", _COUNTS[0]): _turn(peer, shared, np.ascontiguousarray)}
    turns["ZeroingFilter", "the same calls", _COUNTS[0]] = _turn(shields[0], shared, _named)
    for shield in shields:
        for count in _COUNTS:
            calls = _episodes(shield, count, rng)
            changed = shield(calls.x, calls.u, _named(calls.centres)).intervened
            kinds = {"passes": ~changed, "intervenes": changed, "along episodes": np.ones_like(changed)}
            for kind, rows in kinds.items():
                if rows.any():
                    turns[type(shield).__name__, kind, count] = _turn(shield, calls.take(np.flatnonzero(rows)), _named)
    times = seconds(*(turn for turn, _ in turns.values()), rounds=2 if quick else 15)
    results: list[dict[str, Any]] = [
        {"filter": name, "calls": kind, "obstacles": count, "seconds": taken / size, "difference": difference}
        for ((name, kind, count), (_, size)), taken in zip(turns.items(), times, strict=True)
    ]
    rows = [
        [r["filter"], r["calls"], f"{r['obstacles']:,}", duration(r["seconds"]),
         f"{results[0]['seconds'] / r['seconds']:.3g}" if r["obstacles"] == _COUNTS[0] else "-"]
        for r in results
    ]  # fmt: skip
    title = f"Obstacles given at each call. On the same calls, the answers differ by at most {difference:.1g}."
    output.table(title, ["", "calls", "obstacles", "time", "times faster than cbfpy"], rows)
    return results


def _robot() -> tuple[Model, Problem]:
    drift, noise = {"x": "vx", "y": "vy", "vx": "ax", "vy": "ay"}, {"vx": _NOISE, "vy": _NOISE}
    model, far = Model.from_equations(drift, ["ax", "ay"], noise), _FIELD * (_COUNTS[-1] / _COUNTS[0]) ** 0.5
    states = {"x": (-5, 5), "y": (-5, 5), "vx": (-2, 2), "vy": (-2, 2)}
    return model, Problem(
        states, dict.fromkeys(model.inputs, (-1, 1)), [f"(x - hx)**2 + (y - hy)**2 >= {_RADIUS**2}"],
        dict.fromkeys(states, 0), 0.1, 200, parameters=dict.fromkeys(("hx", "hy"), (-far, far)),
    )  # fmt: skip


def _episodes(shield: Filter, count: int, rng: np.random.Generator) -> _Calls:
    """A pilot that sees no obstacle flies from goal to goal, behind the filter."""
    problem, half = shield.problem, _FIELD * (count / _COUNTS[0]) ** 0.5
    centres, goals = rng.uniform(-half, half, (_EPISODES, count, 2)), np.zeros((_EPISODES, 2))
    while (near := np.linalg.norm(centres, axis=2) < _CLEAR).any():
        centres[near] = rng.uniform(-half, half, (near.sum(), 2))
    x, steps = np.zeros((_EPISODES, 4)), []
    for step in range(problem.horizon):
        goals = goals if step % (problem.horizon // 4) else draw_in(domain(problem).box[:, :2] * 0.7, rng, _EPISODES)
        steps.append((x, u := np.clip(goals - x[:, :2] - 2 * x[:, 2:], -1, 1), centres))
        shocks = np.einsum("rij,rj->ri", shield.model.noise(x), rng.standard_normal(x.shape)) * problem.dt**0.5
        x = x + shield.model.drift(x, shield(x, u, _named(centres)).action) * problem.dt + shocks
    return _Calls(*map(np.concatenate, zip(*steps, strict=True)))


def _named(centres: Array) -> dict[str, Array]:
    return {"hx": centres[..., 0].copy(), "hy": centres[..., 1].copy()}


def _feasible(shield: Filter, calls: _Calls) -> _Calls:
    return calls.take(np.flatnonzero(shield(calls.x, calls.u, _named(calls.centres)).feasible))


def _compare(shield: Filter, peer: Callable[..., Array], calls: _Calls) -> float:
    gaps = [shield(x, u, _named(at)).action - peer(x, u, at) for x, u, at in zip(*calls, strict=True)]
    if not (difference := float(np.abs(gaps).max())) <= AGREEMENT:
        raise ScbfError(f"Among obstacles the answers differ by {difference:.2g}. Check cbfpy's version.")
    return difference


def _turn(call: Callable[..., Any], calls: _Calls, spell: Callable[[Array], Any]) -> tuple[Callable[[], None], int]:
    """Something that makes all the calls, each with the obstacles as that filter takes them, and their number."""
    arguments = [(x, u, spell(centres)) for x, u, centres in zip(*calls, strict=True)]
    return functools.partial(call_each, call, arguments), len(arguments)
