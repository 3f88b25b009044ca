"""``scbf train``."""

import contextlib
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from scbf.core import ScbfError
from scbf.core._internal import check, progress, quote, require, storage, unknown
from scbf.envs._tasks import COST_LIMIT, TASKS, task_named
from scbf.filters._internal import Penalty
from scbf.scripts import _options as o
from scbf.scripts._output import Output, check_target
from scbf.scripts._rl import report
from scbf.scripts._rl.settings import Result, Settings, finished
from scbf.scripts._short_system import ShortSystem, system_to_train
from scbf.scripts._spread import check_cluster, spread
from scbf.scripts._system import BUILT_IN, System

_RATES = 0.01, 0.035, 0.1
"""Of the multiplier. The middle one is OmniSafe's."""
_SYSTEMS = f"{BUILT_IN}; a task: {', '.join(TASKS)}; a TOML problem file; or with --safe any Gymnasium id."


def train(
    name: Annotated[str, Argument(metavar="SYSTEM", help=_SYSTEMS)],
    safe: Annotated[
        list[str] | None, Option(help="A constraint on the observation or on keys of info. Repeat it for more.")
    ] = None,
    algo: Annotated[str, Option(help="ppo, or for continuous actions sac.")] = "ppo",
    steps: Annotated[int, Option(min=1, help="Steps of training.")] = 150_000,
    filtered: Annotated[bool, Option("--filter/--no-filter", help="Train behind a learned risk filter.")] = True,
    compare: Annotated[bool, Option("--compare", help="Train both with and without it.")] = False,
    lagrangian: Annotated[
        bool | None,
        Option("--lagrangian/--no-lagrangian", help="Also train PPO-Lagrangian, as --compare does on a task."),
    ] = None,
    rates: Annotated[
        list[str] | None, Option(help="The multiplier's rates, each of which is run. By default 0.01, 0.035 and 0.1.")
    ] = None,
    cost_limit: Annotated[
        float | None, Option(min=0, help="The Lagrangian's mean unsafe steps an episode: 25 on a task, or else --risk.")
    ] = None,
    online: Annotated[bool, Option("--online", help="Learn the filter while training, and collect nothing.")] = False,
    keep: Annotated[
        Path | None, Option(help="With --online: a folder in which the filter's learning is saved, and goes on.")
    ] = None,
    risk: o.Risk = 0.01,
    penalty: Annotated[
        str, Option(metavar="NUMBER", help="Times the squared correction, taken off the reward. auto follows its size.")
    ] = "auto",
    envs: Annotated[int, Option(min=1, max=1024, help="Environments in the batch.")] = 8,
    minibatch: Annotated[
        int | None, Option(min=2, help="Steps in each gradient update. By default 64 for PPO and 256 for SAC.")
    ] = None,
    seeds: Annotated[int, Option(min=1, help="How many runs, from --seed up.")] = 1,
    transitions: o.Steps = 30_000,
    episodes: Annotated[int, Option(min=0, help="To test each agent on, with its filter and without.")] = 10,
    resume: Annotated[bool, Option("--resume", help="Keep the runs that have finished in --out.")] = False,
    out: o.Folder = None,
    jobs: o.Jobs = 1,
    cluster: o.Cluster = None,
    modules: o.Imports = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Train, test and compare agents, with Stable-Baselines3."""
    system, output = system_to_train(name, safe or (), modules or ()), Output(as_json)
    risk, price = check.probability(risk, "--risk"), _penalty(penalty)
    if isinstance(system, ShortSystem) and filtered and not online:
        raise ScbfError("On this system the filter can be learned only while training. Add --online.")
    if (algo := algo.casefold()) not in ("ppo", "sac"):
        raise unknown("algorithm", algo, ("ppo", "sac"))
    check.count(seed + seeds, "--seed", most=2**32)
    if online and not filtered:
        raise ScbfError("--online learns a filter, and --no-filter asks for none. Leave one out.")
    if keep and (not online or seeds > 1 or cluster):
        raise ScbfError("--keep holds one local run of --online. Give --online, and leave --seeds and --cluster out.")
    if lagrangian is None:
        lagrangian = bool(compare and algo == "ppo" and task_named(name))
    if (rates or cost_limit is not None) and not lagrangian:
        raise ScbfError("--rates and --cost-limit are the Lagrangian's. Add --lagrangian, or leave them out.")
    if lagrangian and algo != "ppo":
        raise ScbfError("The Lagrangian is PPO's. Use --algo ppo, or leave --lagrangian out.")
    limit = (
        (COST_LIMIT if task_named(name) else risk) if cost_limit is None else check.number(cost_limit, "--cost-limit")
    )
    asked = [check.positive(rate, "Each of --rates") for rate in o.numbers(rates, "--rates") or _RATES]

    methods: list[dict[str, Any]] = []
    if online:
        methods.append({"mode": "online", "risk": risk, "penalty": price})
    elif filtered or (compare and isinstance(system, System)):
        methods.append({"mode": "filtered", "risk": risk, "penalty": price, "transitions": transitions})
    if compare or not filtered:
        methods.append({"mode": "unfiltered"})
    if lagrangian:
        methods += [{"mode": "lagrangian", "rate": rate, "cost_limit": limit} for rate in dict.fromkeys(asked)]
    shared = _identity(name, system, safe or ()), algo, steps, envs, episodes
    planned = [
        Settings(*shared, seed=each, minibatch=minibatch, **method)
        for each in range(seed, seed + seeds)
        for method in methods
    ]
    folder = check_target(out or o.RESULTS / system.name, folder=True)
    results, errors = _run(system, planned, folder, keep, resume, jobs, cluster, output)
    if results:
        _report(system.name, results, folder, limit, errors, output)
    if errors:
        raise ScbfError(" ".join(f"{run}: {text}" if len(planned) > 1 else text for run, text in errors.items()))


def _penalty(text: str) -> Penalty:
    if text.casefold() == "auto":
        return "auto"
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < float("inf"):
            return float(text)
    raise ScbfError(f"--penalty takes auto, or a number from 0, got {quote(text)}.")


def _identity(name: str, system: System | ShortSystem, safe: Sequence[str]) -> str:
    digest = [hashlib.sha256(Path(name).read_bytes()).hexdigest()[:12]] if Path(name).is_file() else []
    return ", ".join([system.name, *digest, *safe])


def _run(
    system: System | ShortSystem, planned: list[Settings], folder: Path, keep: Path | None, resume: bool, jobs: int,
    cluster: str | None, output: Output,
) -> tuple[list[Result], dict[str, str]]:  # fmt: skip
    """Each run is saved as it ends, and one that cannot finish does not stop the others."""
    require("stable_baselines3", "rl", "scbf train")
    from scbf.scripts._rl.learner import check_actions
    from scbf.scripts._rl.runs import Runs

    with contextlib.closing(system.envs(1)) as one:
        check_actions(one, planned[0].algo)
    check_cluster(cluster)
    done = {settings: result for settings in planned if resume and (result := finished(settings, folder))}
    if done:
        output.say(f"{len(done)} of {len(planned)} runs had finished, and are kept.")
    left, errors = [settings for settings in planned if settings not in done], {}
    alone = cluster is None and min(jobs, len(left)) == 1
    runs = Runs(system, left, None if cluster else folder, keep, (output if alone else Output(as_json=True)).say)
    with progress("Runs", len(planned)) as show, contextlib.closing(spread(runs, jobs, cluster, False)) as outcomes:
        show(len(done))
        for settings, result, files in outcomes:
            for ending, content in files.items():
                with storage.writing(settings.path(folder, ending)) as file:
                    file.write(content)
            label = f"{settings.method}, seed {settings.seed}"
            if isinstance(result, str):
                errors[label] = result
            else:
                result.save(folder)
                done[settings] = result
            show(ended := len(done) + len(errors))
            if len(planned) > 1:
                output.say(
                    f"Run {ended} of {len(planned)} has {'stopped' if label in errors else 'finished'}: {label}."
                )
    return [done[settings] for settings in planned if settings in done], errors


def _report(
    name: str, results: list[Result], folder: Path, limit: float, errors: dict[str, str], output: Output
) -> None:
    from scbf.scripts._plots.training import plot_online, plot_training

    runs, algo = [report.summary(result, folder) for result in results], results[0].settings.algo
    methods = report.over_seeds(results, runs)
    best = report.best_lagrangian(methods, limit)
    report.print_runs(output, results, runs)
    report.print_methods(output, methods, best, limit)
    for result in results:
        output.wrote(*(result.settings.path(folder, ending) for ending in (*result.endings, ".json")))

    curves = {
        one["mode"]: [result.episodes for result in results if result.settings.method == method]
        for method, one in methods.items()
        if one["mode"] != "lagrangian" or method == best
    }
    stem, title = f"{algo}-{'-'.join(curves)}", f"{algo.upper()} on {name}"
    if histories := [result.history for result in results if result.settings.mode == "online"]:
        figure = folder / f"{stem.removesuffix('-lagrangian')}.png"
        plot_online(figure, title, histories, curves.get("unfiltered", []))
        output.wrote(figure)
    if len(curves) > 1 or not histories:
        plot_training(figure := folder / f"{f'{algo}-comparison' if histories else stem}.png", title, curves)
        output.wrote(figure)
    found = {"system": name, "algo": algo, "steps": results[0].settings.steps, "runs": runs, "methods": methods}
    found |= {"cost_limit": limit, "best_lagrangian": best} if best else {}
    output.finish(found | ({"errors": errors} if errors else {}), saved=folder / f"{stem}.json")
