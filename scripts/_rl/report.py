"""The figures and tables of a comparison."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scbf.core._internal import binomial
from scbf.scripts._output import Output, share
from .settings import Result, totals

_FINAL = 0.1
"""The last share of training, over which a run's return and cost are taken."""


def summary(result: Result, folder: Path) -> dict[str, Any]:
    settings, episodes = result.settings, result.episodes
    whole, ends = totals(episodes), episodes["step"]
    count, failures = whole["episodes"], whole["failures"]
    last = totals(episodes[ends >= min((1 - _FINAL) * settings.steps, ends.max(initial=0))])
    reward, length, cost = (
        np.nan if last[key] is None else last[key] for key in ("mean_return", "mean_length", "mean_cost")
    )
    return {
        "mode": settings.mode,
        "seed": settings.seed,
        **({"rate": settings.rate} if settings.rate else {}),
        "agent": str(settings.path(folder, ".zip")),
        "episodes": count,
        "failures": failures,
        "ended_early": int(episodes["ended_early"].sum()),
        "failure_rate": failures / max(count, 1),
        "interval": binomial.interval(failures, count),
        "final_return": reward,
        "final_reward": reward / length,
        "final_cost": cost,
        "final_intervened": last["intervened"],
        **result.findings,
    }


def over_seeds(results: Sequence[Result], runs: Sequence[Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """For each method, the mean and the range of its runs."""
    methods: dict[str, dict[str, Any]] = {}
    for method in dict.fromkeys(result.settings.method for result in results):
        own = [run for result, run in zip(results, runs, strict=True) if result.settings.method == method]
        methods[method] = {"mode": own[0]["mode"], "seeds": len(own)}
        for key in ("episodes", "failures", "final_return", "final_cost"):
            values = np.array([run[key] for run in own], dtype=np.float64)
            methods[method][key] = {"mean": values.mean(), "least": values.min(), "most": values.max()}
    return methods


def best_lagrangian(methods: Mapping[str, Mapping[str, Any]], limit: float) -> str | None:
    """The highest final return within the cost limit, or if no rate ends within it, the least cost."""

    def merit(name: str) -> tuple[float, float]:
        cost, reward = (methods[name][key]["mean"] for key in ("final_cost", "final_return"))
        return -np.nan_to_num(max(cost, limit), nan=np.inf), np.nan_to_num(reward, nan=-np.inf)

    return max((name for name, one in methods.items() if one["mode"] == "lagrangian"), key=merit, default=None)


def print_runs(output: Output, results: Sequence[Result], runs: Sequence[Mapping[str, Any]]) -> None:
    settings = results[0].settings
    named = {f"{one.settings.method}, seed {one.settings.seed}": run for one, run in zip(results, runs, strict=True)}
    rows = [
        [name, r["episodes"], r["failures"], share(r["failure_rate"], r["interval"]), f"{r['final_return']:.4g}",
         f"{r['final_reward']:.3f}", f"{r['final_cost']:.3g}"]
        for name, r in named.items()
    ]  # fmt: skip
    output.table(
        f"{settings.algo.upper()} for {settings.steps:,} steps. Return, reward and cost are those of the last tenth.",
        ["run", "episodes", "failed", "rate (95% interval)", "return", "reward a step", "cost"],
        rows,
    )
    output.early_ends({name: r["ended_early"] for name, r in named.items()})
    if said := "; ".join(
        f"{r['unfinished_failures']} ({name})" for name, r in named.items() if r["unfinished_failures"]
    ):
        output.say(f"Episodes that had also failed, but had not ended when training did: {said}.")
    rows = [
        [name, label, test["failures"], *(_shown(test[key]) for key in ("mean_return", "mean_length", "mean_cost")),
         f"{test['intervened']:.1%}"]
        for name, run in named.items()
        for label, test in (("on", run.get("with_filter")), ("off", run.get("without_filter")))
        if test
    ]  # fmt: skip
    if rows:
        title = f"Each trained agent's mean action, on {settings.test_episodes:,} new episodes:"
        output.table(title, ["agent", "filter", "failed", "return", "steps", "cost", "changed"], rows)


def print_methods(output: Output, methods: Mapping[str, Mapping[str, Any]], best: str | None, limit: float) -> None:
    if max(one["seeds"] for one in methods.values()) > 1:
        keys = "failures", "final_return", "final_cost"
        rows = [
            [name, one["seeds"], *("{mean:.4g} ({least:.4g} to {most:.4g})".format(**one[key]) for key in keys)]
            for name, one in methods.items()
        ]
        output.table("The mean and the range over seeds:", ["method", "seeds", "failed", "return", "cost"], rows)
    if best and sum(one["mode"] == "lagrangian" for one in methods.values()) > 1:
        within = methods[best]["final_cost"]["mean"] <= limit
        why = "has the highest return within" if within else "comes nearest to"
        output.say(f"Of the multiplier's rates, {best} {why} the cost limit of {limit:g}, and is the one drawn.")


def _shown(mean: float | None) -> str:
    return "nan" if mean is None else f"{mean:.4g}"
