"""How cost grows with states, constraints, batch size, grid size and rows of data."""

import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import domain
from scbf.filters import Filter, ZeroingFilter
from scbf.filters._internal import Bellman, Grid, action_lattice, safe_bounds, solve
from scbf.identification import identify
from scbf.scripts._bench import ours
from scbf.scripts._bench.peers import STATES, feasible_cases
from scbf.scripts._bench.timing import duration, seconds
from scbf.scripts._output import Output
from scbf.scripts._system import load_system


def scaling(output: Output, quick: bool, seed: int) -> list[dict[str, Any]]:
    acc = load_system("acc")

    def batch(shield: Filter, count: int = STATES) -> Callable[[], Any]:
        x, u = feasible_cases(shield, count, seed)
        return lambda: shield(x, u)

    def circles(count: int) -> list[list[float]]:
        centres = np.random.default_rng(seed).uniform(-4, 4, (count, 2))
        return [[x, y, 1.5 / count**0.5] for x, y in centres.tolist()]

    def table(nodes: int) -> Callable[[], Any]:
        grid = Grid.over(*safe_bounds(acc.problem), domain(acc.problem).wraps, [round(nodes**0.5)] * 2)
        actions = action_lattice(acc.model, acc.problem, grid)
        return lambda: solve(Bellman(acc.model, acc.problem, grid, actions, 0.0), 0.01, 5000, lambda done: None)

    def learning(rows: int) -> Callable[[], Any]:
        data = acc.collect(rows, seed)
        return lambda: identify(data)

    sweeps: dict[str, tuple[tuple[int, ...], Callable[[int], Callable[[], Any]]]] = {
        "states (half as many inputs), a batch": ((4, 12, 40), lambda n: batch(_ball(n // 2))),
        "constraints, a batch": ((5, 15, 50), lambda k: batch(ours.make_filter(circles(k)))),
        "states in a batch": ((1024, 3072, 10_240), lambda count: batch(ours.make_filter(circles(5)), count)),
        "grid nodes, a barrier": ((160_000, 480_000, 1_600_000), table),
        "rows of data, identify": ((100_000, 300_000, 1_000_000), learning),
    }
    results: list[dict[str, Any]] = []
    rows = []
    for name, (sizes, make) in sweeps.items():
        for size in (max(sizes[0] // 10, 2), max(sizes[0] // 5, 4)) if quick else sizes:
            call = make(size)
            (taken,) = seconds(call, rounds=1 if quick or size > 50_000 else 20)
            tracemalloc.start()
            call()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            results.append({"grows": name, "size": size, "seconds": taken, "bytes": peak})
            base = next(r["seconds"] for r in results if r["grows"] == name)
            rows.append([name, f"{size:,}", duration(taken), f"{taken / base:.1f}", f"{peak / 2**20:.1f}"])
    output.table("How cost grows:", ["with", "size", "time", "times the first", "peak MiB allocated"], rows)
    return results


def _ball(dimensions: int) -> Filter:
    """A double integrator that must stay within a ball."""
    axes = range(dimensions)
    model = Model.from_equations(
        {f"p{i}": f"v{i}" for i in axes} | {f"v{i}": f"a{i}" for i in axes}, [f"a{i}" for i in axes]
    )
    safe = [" + ".join(f"p{i}**2" for i in axes) + f" <= {dimensions / 2}"]
    box, limits = dict.fromkeys(model.states, (-1, 1)), dict.fromkeys(model.inputs, (-1, 1))
    return ZeroingFilter(model, Problem(box, limits, safe, dict.fromkeys(box, 0), 0.1, 100))
