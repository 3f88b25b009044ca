"""``scbf paper``."""

import dataclasses
from pathlib import Path
from typing import Any

from scbf.core._internal import progress
from scbf.filters import Filter, Lyapunov, SCBFFilter
from scbf.scripts import _options as o
from scbf.scripts._episodes import AnyPolicy
from scbf.scripts._output import Output, check_target
from scbf.scripts._paper import settings as s
from scbf.scripts._paper.learning import drift_errors, learn_bayesian, learn_neural
from scbf.scripts._paper.safety import safety_table
from scbf.scripts._system import System, load_system


def paper(quick: o.Quick = False, out: o.Folder = None, seed: o.Seed = 0, as_json: o.Json = False) -> None:
    """Reproduce the paper's tables and figures."""
    output, settings = Output(as_json), s.QUICK if quick else s.Settings()
    folder = check_target(out or o.RESULTS / ("paper-quick" if quick else "paper"), folder=True)
    with progress("The paper", 2) as report:
        first = _example_1(output, settings, folder, seed)
        report(1)
        second = _example_2(output, settings, folder, seed)
    output.finish({"settings": settings, "seed": seed, "example_1": first, "example_2": second})


def _example_1(output: Output, settings: s.Settings, folder: Path, seed: int) -> dict[str, Any]:
    system, horizons = load_system("nonlinear"), settings.horizons[0]
    errors = {k: values.mean(axis=0) for k, values in drift_errors(system, settings, seed).items()}
    rows = [
        [k, *(f"{v:.1e}" for pair in zip(errors[k], published, strict=True) for v in pair)]
        for k, published in s.PUBLISHED_ERRORS.items()
    ]
    title = f"Example 1: mean squared error of f, with N = {settings.points}, averaged over {settings.seeds} seeds"
    output.table(title, ["K", "f1", "paper", "f2", "paper"], rows)

    learned = {k: learn_bayesian(system, settings.points, k, settings.residuals, True, seed) for k in errors}
    best = learn_bayesian(system, settings.neural_points, settings.neural_replicates, settings.residuals, True, seed)
    shields = {
        s.KNOWN: SCBFFilter(system.model, system.problem),
        s.NEURAL: learn_neural(system, settings, None, seed)[0],
        s.BAYESIAN: SCBFFilter(best.model, system.problem),
        f"{s.BAYESIAN}, K = {max(learned)}": SCBFFilter(learned[max(learned)].model, system.problem),
    }
    methods = _available(output, shields)
    tables = [
        safety_table(output, "Example 1", _set(system, start, horizons[-1]), methods, horizons, settings.runs, seed)
        for start in list(s.PUBLISHED_SAFETY)[:2]
    ]
    _draw(output, folder / "example1", system, learned, seed)
    return {
        "errors": errors,
        "published_errors": s.PUBLISHED_ERRORS,
        "sigma": learned[max(learned)].noise.mode,
        "safety": tables,
    }


def _example_2(output: Output, settings: s.Settings, folder: Path, seed: int) -> dict[str, Any]:
    horizons, goal = settings.horizons[1], Lyapunov("(v - 22)**2")
    system = _set(load_system("acc"), (10.0, 15.0), horizons[-1])
    problem, sizes = system.paper_problem, (settings.neural_points, settings.neural_replicates)
    learned = learn_bayesian(system, *sizes, settings.residuals, False, seed)
    neural, seconds = learn_neural(system, settings, goal, seed)
    shields = {
        s.KNOWN: SCBFFilter(system.model, problem, goal=goal),
        s.NEURAL: neural,
        s.BAYESIAN: SCBFFilter(learned.model, problem, goal=goal),
    }
    methods = {
        **_available(output, shields),
        "SCBF, known, proportional": (SCBFFilter(system.model, problem), "cruise"),
    }
    table = safety_table(output, "Example 2", system, methods, horizons, settings.runs, seed)
    times = {s.NEURAL: seconds, s.BAYESIAN: learned.seconds}
    rows = [[name, f"{times[name]:.1f} s", published] for name, published in s.PUBLISHED_TIMES.items() if shields[name]]
    output.table(
        "Example 2: time to sample and learn, with N = {} and K = {:,}".format(*sizes),
        ["method", "here", "paper"],
        rows,
    )
    _draw(output, folder / "example2", system, {sizes[1]: learned}, seed)
    return {"sigma": learned.noise.mode, "safety": [table], "seconds": times}


def _set(system: System, start: tuple[float, ...], seconds: float) -> System:
    named = dict(zip(system.problem.states, start, strict=True))
    problem = dataclasses.replace(system.problem, start=named, dt=s.DT, horizon=round(seconds / s.DT))
    return system.with_file(problem=problem)


def _available(output: Output, shields: dict[str, Any]) -> dict[str, tuple[Filter | None, AnyPolicy]]:
    """Each filter with a proposal of 0."""
    if shields[s.NEURAL] is None:
        output.say("DDSCBF is left out, since it needs torch. Install the 'rl' extra to include it.")
    return {name: (shield, "zero") for name, shield in shields.items() if shield}


def _draw(output: Output, stem: Path, system: System, learned: dict[int, Any], seed: int) -> None:
    from scbf.scripts._plots.paper import plot_drift, plot_sigma

    drift, sigma = (stem.with_name(f"{stem.name}-{part}.png") for part in ("drift", "sigma"))
    plot_drift(drift, system.model, system.problem, {k: each.model for k, each in learned.items()}, seed)
    plot_sigma(sigma, system.model, system.problem, learned[max(learned)].noise, seed)
    output.wrote(drift, sigma)
