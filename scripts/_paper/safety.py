"""The share of safe runs, as a sweep over horizons."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from scbf.core import RiskUnreachable
from scbf.core._internal import binomial, progress
from scbf.filters import Filter, RiskFilter, SCBFFilter
from scbf.scripts._episodes import AnyPolicy
from scbf.scripts._evaluate import make_job
from scbf.scripts._output import Output
from scbf.scripts._paper.settings import PUBLISHED_BOUNDS, PUBLISHED_SAFETY
from scbf.scripts._system import System


def safety_table(
    output: Output,
    title: str,
    system: System,
    methods: Mapping[str, tuple[Filter | None, AnyPolicy]],
    horizons: Sequence[float],
    runs: int,
    seed: int,
) -> dict[str, Any]:
    """Every method meets the same noise. Rows for no filter and for the risk filter are added."""
    start: Any = tuple(system.problem.start.values())
    methods, notes = {"no filter": (None, system.policy), **methods}, []
    try:
        shield = RiskFilter(system.learn(round(3000 / system.problem.dt), seed), system.problem, 0.01, seed=seed)
        methods = {**methods, f"risk filter, 1% in {horizons[-1]:g} s": (shield, system.policy)}
    except RiskUnreachable as error:
        notes.append(str(error))
    rows, results = [], {}
    with progress(title, len(methods)) as report:
        for name, (each, policy) in methods.items():
            safe, infeasible = _survivors(system, each, policy, horizons, runs, seed)
            intervals = [binomial.interval(count, runs) for count in safe]
            published = PUBLISHED_SAFETY[start].get(name)
            results[name] = {
                "published": published,
                "safe": np.divide(safe, runs),
                "intervals": intervals,
                "infeasible": infeasible,
            }
            cells = [
                f"{100 * count / runs:.1f} ({100 * a:.0f}-{100 * b:.0f})"
                for count, (a, b) in zip(safe, intervals, strict=True)
            ]
            rows.append([name, f"{100 * published:.0f}" if published else "-", *cells, f"{100 * infeasible:.0f}"])
            report(len(rows))
    header = ["method", "paper", *(f"{seconds:g} s" for seconds in horizons), "infeasible"]
    output.table(
        f"{title} from {start}: % safe of {runs:,} runs (95% interval), and % of steps infeasible", header, rows
    )
    bound = SCBFFilter(system.model, system.paper_problem).bound()
    output.say(f"Analytical bound, published as {PUBLISHED_BOUNDS[start]}. {bound}", *notes)
    return {
        "start": start,
        "horizons": horizons,
        "methods": results,
        "bound": dataclasses.asdict(bound),
        "notes": notes,
    }


def _survivors(
    system: System, shield: Filter | None, policy: AnyPolicy, horizons: Sequence[float], runs: int, seed: int
) -> tuple[list[int], float]:
    job = make_job(system.env(), shield, policy, runs, seed)
    failures, steps, infeasible = np.zeros(system.problem.horizon, dtype=int), 0, 0
    for chunk in range(job.chunks):
        for index, (*_, decision, step) in enumerate(job.steps(chunk)):
            failures[index] += step.failed.sum()
            steps += int(step.running.sum())
            infeasible += int((step.running & ~decision.feasible).sum())
    return [
        runs - int(failures[: round(seconds / system.problem.dt)].sum()) for seconds in horizons
    ], infeasible / steps
