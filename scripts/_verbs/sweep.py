"""``scbf sweep``: risk asked against risk measured, and what each risk costs beside a tuned zeroing barrier."""

import itertools
from typing import Annotated, Any

import numpy as np
from typer import Option

from scbf.core import Model, Problem, RiskUnreachable, _checks
from scbf.core._progress import progress
from scbf.filters import RiskFilter, ZeroingFilter
from scbf.filters._certificate import percent
from scbf.scripts import _options as o
from scbf.scripts._evaluate import Evaluation, evaluate
from scbf.scripts._output import Output, check_target, share
from scbf.scripts._spread import check_cluster
from scbf.scripts._system import load_system

_POLICIES = ("push", "random", "runup", "riskiest")


def sweep(
    name: o.SystemName,
    risks: Annotated[list[str] | None, Option(help="The risks to ask for. By default 0.05, 0.01 and 0.001.")] = None,
    episodes: o.Episodes = 10_000,
    steps: o.Steps = 30_000,
    out: o.Folder = None,
    jobs: o.Jobs = 1,
    cluster: o.Cluster = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Plot risk asked against risk measured, and performance against risk."""
    from scbf.scripts._plots.sweep import plot_sweep

    system, output = load_system(name), Output(as_json)
    asked = [
        _checks.probability(risk, "Each of --risks") for risk in o.numbers(risks, "--risks") or (0.05, 0.01, 0.001)
    ]
    path = check_target(out or o.RESULTS / system.name, folder=True) / "sweep.png"
    check_cluster(cluster)
    env, model = system.env(), system.learn(steps, seed)
    spread: dict[str, Any] = {"episodes": episodes, "seed": seed, "jobs": jobs, "cluster": cluster}
    measured: dict[float, dict[str, Evaluation]] = {}
    refused, zeroing = {}, {}
    settings = _zeroing_gains(model, system.problem)
    with progress("Sweeping", len(asked) + len(settings) / 4) as report:
        for done, risk in enumerate(asked, start=1):
            try:
                shield = RiskFilter(model, system.problem, risk, seed=seed)
                measured[risk] = {policy: evaluate(env, shield, policy, **spread) for policy in _POLICIES}
            except RiskUnreachable as error:
                refused[risk] = str(error)
            report(done)
        for done, gains in enumerate(settings, start=1):
            zeroing[gains] = evaluate(env, ZeroingFilter(model, system.problem, gains), "push", **spread)
            report(len(asked) + done / 4)

    rows = [
        [percent(risk), *(share(r.failure_rate, r.interval) for r in row.values())] for risk, row in measured.items()
    ]
    output.table(
        f"Failed, of {episodes:,} episodes of the true system (95% interval):", ["risk asked", *_POLICIES], rows
    )
    rows = []
    for risk, row in measured.items():
        rows.append([f"risk filter at {percent(risk)}", *_performance(row["push"])])
        if held := {gains: result for gains, result in zeroing.items() if result.failure_rate <= risk}:
            best = max(held, key=lambda gains: held[gains].mean_reward)
            rows.append(
                [f"best zeroing within it, gains {', '.join(f'{k:.3g}' for k in best)}", *_performance(held[best])]
            )
    header = ["filter", "failed", "reward a step", *(f"mean {state}" for state in model.states)]
    output.table(f"Under full push, beside the best of {len(settings)} zeroing barriers:", header, rows)
    for message in refused.values():
        output.say(message)
    plot_sweep(path, system.name, measured, list(zeroing.values()))
    output.wrote(path)
    output.finish(
        {"risk_filter": measured, "refused": refused, "zeroing": [{"gains": k, **vars(r)} for k, r in zeroing.items()]}
    )


def _zeroing_gains(model: Model, problem: Problem) -> list[tuple[float, ...]]:
    """From one over the episode's length up to one over a step. Past degree 1, also unequal ones."""
    degree = max(ZeroingFilter(model, problem).relative_degrees)
    rates = np.geomspace(1 / (problem.dt * problem.horizon), 1 / problem.dt, 24 if degree == 1 else 18).tolist()
    pairs = itertools.product(rates, (1,) if degree == 1 else (1, 4, 16))
    return [tuple(np.geomspace(k, k * ratio, degree).tolist()) for k, ratio in pairs if k * ratio <= 1.01 / problem.dt]


def _performance(result: Evaluation) -> list[str]:
    return [
        percent(result.failure_rate),
        *(f"{value:.4g}" for value in (result.mean_reward, *result.mean_state.values())),
    ]
