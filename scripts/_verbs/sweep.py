"""``scbf sweep``: risk asked against risk measured, and what each risk costs beside a tuned zeroing barrier."""

from typing import Annotated, Any

from typer import Option

from scbf.core import RiskUnreachable
from scbf.core._internal import check, progress
from scbf.filters import Filter
from scbf.filters._internal import percent
from scbf.scripts import _options as o
from scbf.scripts._evaluate import Evaluation, evaluate
from scbf.scripts._output import Output, check_target, share
from scbf.scripts._rivals import tune_zeroing
from scbf.scripts._spread import check_cluster
from scbf.scripts._system import load_system, opened

_POLICIES = ("push", "random", "runup", "riskiest")
_GLANCE = 50


def sweep(
    name: o.SystemName,
    risks: Annotated[list[str] | None, Option(help="The risks to ask for. By default 0.05, 0.01 and 0.001.")] = None,
    reward: Annotated[str | None, Option(help="A formula to judge performance by, in place of the reward.")] = None,
    episodes: Annotated[
        int | None, Option(min=1, help="For each result. By default 10,000, or 1,000 of an [environment].")
    ] = None,
    steps: o.Steps = 30_000,
    out: o.Folder = None,
    jobs: o.Jobs = 1,
    cluster: o.Cluster = None,
    modules: o.Imports = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Plot failure rates and performance against the risk asked."""
    from scbf.scripts._plots.sweep import plot_sweep

    system, output = opened(load_system(name), modules), Output(as_json)
    asked = [check.probability(risk, "Each of --risks") for risk in o.numbers(risks, "--risks") or (0.05, 0.01, 0.001)]
    path = check_target(out or o.RESULTS / system.name, folder=True) / "sweep.png"
    check_cluster(cluster)
    env = system.with_file(reward=reward or system.file.reward).env()
    episodes = episodes or (1000 if system.file.environment else 10_000)
    judged = "formula" if system.file.policy else "push"
    policies = {policy: policy for policy in _POLICIES} | {judged: system.greedy}
    model = system.learn(steps, seed)
    spread: dict[str, Any] = {"seed": seed, "jobs": jobs, "cluster": cluster}
    measured: dict[float, dict[str, Evaluation]] = {}
    refused = {}
    with progress("Sweeping", len(asked)) as report:
        for done, risk in enumerate(asked, start=1):
            try:
                shield = system.risk_filter(model, risk, seed)
                measured[risk] = {
                    label: evaluate(env, shield, policy, episodes=episodes, **spread)
                    for label, policy in policies.items()
                }
            except RiskUnreachable as error:
                refused[risk] = str(error)
            report(done)

    def try_rival(rival: Filter) -> Evaluation:
        """Most settings fail so often that a few episodes rule them out."""
        if episodes > _GLANCE:
            glance = evaluate(env, rival, system.greedy, episodes=_GLANCE, seed=seed)
            if glance.interval[0] > max(0.5, *asked):
                return glance
        return evaluate(env, rival, system.greedy, episodes=episodes, **spread)

    rivals, skipped = tune_zeroing(model, system.problem, asked, try_rival)

    rows = [
        [percent(risk), *(share(r.failure_rate, r.interval) for r in row.values())] for risk, row in measured.items()
    ]
    output.table(f"Failed, of {episodes:,} episodes of {system.truth} (95% interval):", ["risk asked", *policies], rows)
    each = {f"{percent(risk)}, {k}": r for risk, row in measured.items() for k, r in row.items()}
    output.early_ends({label: r.ended_early for label, r in each.items()})
    output.uncertified(each)
    rows = []
    for risk, row in measured.items():
        rows.append([f"risk filter at {percent(risk)}", *_performance(row[judged])])
        if held := [rival for rival in rivals if rival.result.failure_rate <= risk]:
            best = max(held, key=lambda rival: rival.result.mean_reward)
            gains = ", ".join(f"{k:.3g}" for k in best.gains)
            rows.append([f"  zeroing, gains {gains}, margin {best.margin:.3g}", *_performance(best.result)])
    header = ["filter", "failed", "reward a step", *(f"mean {state}" for state in model.states)]
    beside = f", beside the best of {len(rivals)} zeroing barriers within each risk" if rivals else ""
    output.table(f"Under the {judged} policy{beside}:", header, rows)
    if skipped:
        output.say(f"Left out, the zeroing barriers: {skipped}")
    for message in refused.values():
        output.say(message)
    plot_sweep(path, system.name, reward or "reward", judged, measured, [rival.result for rival in rivals])
    output.wrote(path)
    zeroing = [rival._asdict() for rival in rivals]
    output.finish({"risk_filter": measured, "refused": refused, "zeroing": zeroing, "skipped": skipped or None})


def _performance(result: Evaluation) -> list[str]:
    return [
        percent(result.failure_rate),
        *(f"{value:.4g}" for value in (result.mean_reward, *result.mean_state.values())),
    ]
