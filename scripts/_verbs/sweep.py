"""``scbf sweep``: risk asked against risk measured, and what each risk costs beside a tuned zeroing barrier."""

from typing import Annotated, Any

from typer import Option

from scbf.core import RiskUnreachable
from scbf.core._internal import check, progress
from scbf.envs import SDEEnv
from scbf.filters import RiskFilter
from scbf.filters._internal import percent
from scbf.scripts import _options as o
from scbf.scripts._evaluate import Evaluation, evaluate
from scbf.scripts._output import Output, check_target, share
from scbf.scripts._rivals import tune_zeroing
from scbf.scripts._spread import check_cluster
from scbf.scripts._system import load_system

_POLICIES = ("push", "random", "runup", "riskiest")


def sweep(
    name: o.SystemName,
    risks: Annotated[list[str] | None, Option(help="The risks to ask for. By default 0.05, 0.01 and 0.001.")] = None,
    reward: Annotated[str | None, Option(help="A formula to judge performance by, in place of the reward.")] = None,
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
    asked = [check.probability(risk, "Each of --risks") for risk in o.numbers(risks, "--risks") or (0.05, 0.01, 0.001)]
    path = check_target(out or o.RESULTS / system.name, folder=True) / "sweep.png"
    check_cluster(cluster)
    env = SDEEnv(system.model, system.problem, reward or system.file.reward)
    model = system.learn(steps, seed)
    spread: dict[str, Any] = {"episodes": episodes, "seed": seed, "jobs": jobs, "cluster": cluster}
    measured: dict[float, dict[str, Evaluation]] = {}
    refused = {}
    with progress("Sweeping", len(asked)) as report:
        for done, risk in enumerate(asked, start=1):
            try:
                shield = RiskFilter(model, system.problem, risk, seed=seed)
                measured[risk] = {policy: evaluate(env, shield, policy, **spread) for policy in _POLICIES}
            except RiskUnreachable as error:
                refused[risk] = str(error)
            report(done)
    rivals = tune_zeroing(model, system.problem, asked, lambda each: evaluate(env, each, "push", **spread))

    rows = [
        [percent(risk), *(share(r.failure_rate, r.interval) for r in row.values())] for risk, row in measured.items()
    ]
    output.table(
        f"Failed, of {episodes:,} episodes of the true system (95% interval):", ["risk asked", *_POLICIES], rows
    )
    rows = []
    for risk, row in measured.items():
        rows.append([f"risk filter at {percent(risk)}", *_performance(row["push"])])
        if held := [rival for rival in rivals if rival.result.failure_rate <= risk]:
            best = max(held, key=lambda rival: rival.result.mean_reward)
            gains = ", ".join(f"{k:.3g}" for k in best.gains)
            rows.append([f"  zeroing, gains {gains}, margin {best.margin:.3g}", *_performance(best.result)])
    header = ["filter", "failed", "reward a step", *(f"mean {state}" for state in model.states)]
    output.table(f"Under full push, beside the best of {len(rivals)} zeroing barriers within each risk:", header, rows)
    for message in refused.values():
        output.say(message)
    plot_sweep(path, system.name, reward or "reward", measured, [rival.result for rival in rivals])
    output.wrote(path)
    output.finish({"risk_filter": measured, "refused": refused, "zeroing": [rival._asdict() for rival in rivals]})


def _performance(result: Evaluation) -> list[str]:
    return [
        percent(result.failure_rate),
        *(f"{value:.4g}" for value in (result.mean_reward, *result.mean_state.values())),
    ]
