"""scbf beside cbfpy: the same QP, the same states, and the answers compared before any timing."""

import os
import tempfile
from typing import Any

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, domain, draw_in, require
from scbf.filters import Filter
from scbf.scripts._bench import ours, theirs
from scbf.scripts._bench.filters import learned_filter, timed_systems
from scbf.scripts._bench.starting import first_answer, first_answers
from scbf.scripts._bench.timing import duration, seconds, single_calls
from scbf.scripts._evaluate import make_job
from scbf.scripts._output import Output

STATES = 1024
_CASES = {
    "cruise control": [],
    "double integrator": [[0, 0, 1], [2.5, 2.5, 0.8], [-2.5, 2.5, 0.8], [2.5, -2.5, 0.8], [-2.5, -2.5, 0.8]],
}
"""The obstacles of each."""
AGREEMENT = 1e-4


def compare(output: Output, quick: bool, seed: int) -> list[dict[str, Any]]:
    os.environ.update(theirs.SETTINGS)
    require("cbfpy", "bench", "The comparison with cbfpy")
    rounds, results = 2 if quick else 30, []
    for name, obstacles in _CASES.items():
        results += _compare_case(name, obstacles, rounds, seed)
    results += [_compare_risk_filter(name, rounds, seed) for name in timed_systems(quick)]
    rows = [[r["measure"], duration(r["scbf"]), duration(r["cbfpy"]), f"{r['cbfpy'] / r['scbf']:.3g}"] for r in results]
    gap = max(r.get("difference", 0) for r in results)
    title = f"Beside cbfpy, on {STATES:,} feasible states. The answers differ by at most {gap:.1g}."
    output.table(title, ["", "scbf", "cbfpy", "times faster"], rows)
    return results


def feasible_cases(shield: Filter, count: int, seed: int) -> tuple[Array, Array]:
    """Safe states where the QP is feasible, each with a proposal drawn evenly within the limits."""
    rng, problem = np.random.default_rng(seed), shield.problem
    x = domain(problem).draw_safe(rng, 20 * count)
    u = draw_in(domain(problem).input_box, rng, len(x))
    kept = np.flatnonzero(shield(x, u).feasible)[:count]
    return x[kept], u[kept]


def _compare_case(name: str, obstacles: Any, rounds: int, seed: int) -> list[dict[str, Any]]:
    shield, (single, batched) = ours.make_filter(obstacles), theirs.make_filter(obstacles)
    x, u = feasible_cases(shield, STATES, seed)
    decision = shield(x, u)
    answers = (
        batched(x, u),
        *([call(*pair) for pair in zip(x, u, strict=True)] for call in (single, lambda *a: shield(*a).action)),
    )
    if not (difference := float(np.abs(np.array(answers) - decision.action).max())) <= AGREEMENT:
        raise ScbfError(
            f"On {name} the answers differ by {difference:.2g}, so they are not timed. Check cbfpy's version."
        )
    hardest = int(np.argmax(np.abs(decision.action - u).sum(axis=1)))
    case = [obstacles, x[hardest].tolist(), u[hardest].tolist()]
    starts = first_answers((ours, case), (theirs, case), rounds=rounds // 6 or 1)
    with tempfile.TemporaryDirectory() as empty:
        cold = first_answer(ours, case, NUMBA_CACHE_DIR=empty)
    times = {
        "one call": single_calls((shield, x, u), (single, x, u), rounds=rounds),
        f"a batch of {STATES:,}": seconds(lambda: shield(x, u), lambda: batched(x, u), rounds=rounds),
        "start to first answer": starts,
        "the same, once after installing": [cold, starts[1]],
    }
    shared = {"difference": difference, "intervened": float(decision.intervened.mean())}
    return [
        {"measure": f"{name}: {measure}", "scbf": pair[0], "cbfpy": pair[1], **shared}
        for measure, pair in times.items()
    ]


def _compare_risk_filter(name: str, rounds: int, seed: int) -> dict[str, Any]:
    """Only calls that intervene, at the states that a full push really visits. cbfpy has its cruise control."""
    system, shield = learned_filter(name, seed)
    visited = np.vstack([x for x, *_ in make_job(system.env(), shield, "push", 8, seed).steps(0)])
    proposals = np.tile(domain(system.problem).input_box[1], (len(visited), 1))
    changed = np.flatnonzero(shield(visited, proposals).intervened)[:: 1 + len(visited) // STATES]
    peer = (theirs.make_filter([])[0], *feasible_cases(ours.make_filter([]), STATES, seed))
    pair = single_calls((shield, visited[changed], proposals[changed]), peer, rounds=rounds)
    return {"measure": f"risk filter on {name}: a call that intervenes", "scbf": pair[0], "cbfpy": pair[1]}
