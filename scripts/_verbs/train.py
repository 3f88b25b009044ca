"""``scbf train``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from scbf.core import ScbfError
from scbf.core._internal import Array, binomial, check, require, unknown
from scbf.filters import VectorSafetyWrapper
from scbf.scripts import _options as o
from scbf.scripts._agent import save_agent
from scbf.scripts._output import Output, check_target, share
from scbf.scripts._short_system import ShortSystem, system_to_train
from scbf.scripts._system import BUILT_IN


def train(
    name: Annotated[
        str, Argument(metavar="SYSTEM", help=f"{BUILT_IN}, a TOML problem file, or with --safe any Gymnasium id.")
    ],
    safe: Annotated[
        list[str] | None, Option(help="A constraint on the observation or on keys of info. Repeat it for more.")
    ] = None,
    algo: Annotated[str, Option(help="ppo, or for continuous actions sac.")] = "ppo",
    steps: Annotated[int, Option(min=1, help="Steps of training.")] = 150_000,
    filtered: Annotated[bool, Option("--filter/--no-filter", help="Train behind a learned risk filter.")] = True,
    compare: Annotated[bool, Option("--compare", help="Train both with and without it.")] = False,
    online: Annotated[bool, Option("--online", help="Learn the filter while training, and collect nothing.")] = False,
    keep: Annotated[
        Path | None, Option(help="With --online: a folder in which the filter's learning is saved, and goes on.")
    ] = None,
    risk: o.Risk = 0.01,
    penalty: Annotated[float, Option(min=0, help="Times the squared correction, taken off the reward.")] = 0.0,
    envs: Annotated[int, Option(min=1, max=1024, help="Environments in the batch.")] = 8,
    seeds: Annotated[int, Option(min=1, help="How many runs, from --seed up.")] = 1,
    transitions: o.Steps = 30_000,
    out: o.Folder = None,
    modules: o.Imports = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Train an agent with Stable-Baselines3, save it, and plot its return and failures."""
    system, output = system_to_train(name, safe or (), modules or ()), Output(as_json)
    risk = check.probability(risk, "--risk")
    if isinstance(system, ShortSystem) and filtered and not online:
        raise ScbfError("With no states and ranges given, the filter can be learned only while training. Add --online.")
    if (algo := algo.casefold()) not in ("ppo", "sac"):
        raise unknown("algorithm", algo, ("ppo", "sac"))
    check.count(seed + seeds, "--seed", most=2**32)
    if online and not filtered:
        raise ScbfError("--online learns a filter, and --no-filter asks for none. Leave one out.")
    if keep and (not online or seeds > 1):
        raise ScbfError("--keep holds one run of --online. Give --online, and leave --seeds out.")
    require("stable_baselines3", "rl", "scbf train")
    from scbf.scripts._online import OnlineRun
    from scbf.scripts._plots.training import plot_online, plot_training
    from scbf.scripts._training import check_actions, train_agent

    folder = check_target(out or o.RESULTS / system.name, folder=True)
    guarded = "online" if online else "filtered"
    modes = (guarded, "unfiltered") if compare else (guarded if filtered else "unfiltered",)
    curves: dict[str, list[Array]] = {mode: [] for mode in modes}
    runs, histories = [], []
    for each in range(seed, seed + seeds):
        for mode in modes:
            path, batch, shield, learned = folder / f"{algo}-{mode}-{each}.zip", system.envs(envs), None, {}
            check_actions(batch, algo)
            if mode == "online":
                run = OnlineRun(system, batch, risk, penalty, each, keep, output)
                result = run.train(algo, steps, path.with_name(f"{path.stem}-data.npz"))
                shield, learned = run.envs.shield, run.summary()
                histories.append(run.history)
            else:
                if isinstance(system, ShortSystem):
                    batch = system.judged(batch, each)
                elif mode == "filtered":
                    shield = system.risk_filter(system.learn(transitions, each), risk, each)
                    batch = VectorSafetyWrapper(batch, shield, penalty=penalty)
                result = train_agent(system, batch, algo, steps, each, None)
            save_agent(path, result.learner, result.mean, result.spread)
            output.wrote(path)
            if shield:
                shield.save(path.with_suffix(".npz"))
                output.wrote(path.with_suffix(".npz"))
            curves[mode].append(result.episodes)
            runs.append({"mode": mode, "seed": each, "agent": str(path), **_summary(result.episodes, steps), **learned})
    rows = [
        [f"{r['mode']}, seed {r['seed']}", r["episodes"], r["failures"], share(r["failure_rate"], r["interval"]),
         f"{r['final_return']:.4g}", f"{r['final_reward']:.3f}"]
        for r in runs
    ]  # fmt: skip
    header = ["run", "episodes", "failed", "rate (95% interval)", "return", "reward a step"]
    output.table(f"{algo.upper()} for {steps:,} steps. Return and reward are those of the last tenth.", header, rows)
    output.early_ends({row[0]: r["ended_early"] for row, r in zip(rows, runs, strict=True)})
    figure, title = folder / f"{algo}-{'-'.join(modes)}.png", f"{algo.upper()} on {system.name}"
    if online:
        plot_online(figure, title, histories, curves.get("unfiltered", []))
    else:
        plot_training(figure, title, curves)
    output.wrote(figure)
    output.finish({"system": system.name, "algo": algo, "steps": steps, "runs": runs})


def _summary(episodes: Array, steps: int) -> dict[str, Any]:
    count, failures = len(episodes), int(episodes[:, 3].sum())
    last = episodes[episodes[:, 0] >= min(0.9 * steps, episodes[:, 0].max(initial=0))]
    return {
        "episodes": count,
        "failures": failures,
        "ended_early": int(episodes[:, 4].sum()),
        "failure_rate": failures / max(count, 1),
        "interval": binomial.interval(failures, count),
        "final_return": float(last[:, 1].mean()) if count else float("nan"),
        "final_reward": float(last[:, 1].sum() / last[:, 2].sum()) if count else float("nan"),
    }
