"""``scbf evaluate``."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from scbf import scripts
from scbf.core import Model, ScbfError
from scbf.core._internal import ProblemFile, check, unknown
from scbf.filters import Filter, ReciprocalFilter, RiskFilter, SCBFFilter, ZeroingFilter
from scbf.filters._internal import differences, percent
from scbf.scripts import _options as o
from scbf.scripts._agent import load_agent
from scbf.scripts._episodes import check_policy
from scbf.scripts._output import Output
from scbf.scripts._spread import check_cluster
from scbf.scripts._system import BUILT_IN, System, load_system, opened


def evaluate(
    name: Annotated[str, Argument(metavar="SYSTEM", help=f"{BUILT_IN}, a TOML problem file, or a saved filter.")],
    kind: Annotated[
        str | None, Option("--filter", help="A saved filter, or none, scbf, zeroing, reciprocal or risk (the default).")
    ] = None,
    model: Annotated[
        Path | None, Option(help="A saved model to build the filter from. By default one is learned.")
    ] = None,
    policy: o.PolicyName = None,
    agent: Annotated[Path | None, Option(help="An agent that `scbf train` saved, as the policy.")] = None,
    risk: Annotated[float | None, Option(help="Of the risk filter that is built. By default 0.01.")] = None,
    gains: Annotated[list[str] | None, Option(help="Of a zeroing or a reciprocal filter.")] = None,
    episodes: o.Episodes = 1000,
    steps: o.Steps = 30_000,
    jobs: o.Jobs = 1,
    cluster: o.Cluster = None,
    modules: o.Imports = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Count how often a policy fails behind a filter."""
    output = Output(as_json)
    if policy and agent:
        raise ScbfError("Both --policy and --agent were given. Choose one.")
    stored = RiskFilter.load(name) if name.casefold().endswith(".npz") else None
    system = System(Path(name).stem, ProblemFile(stored.problem), "push") if stored else load_system(name)
    system, kind = opened(system, modules), kind or (name if stored else "risk")
    for option, given, kinds in (("--risk", risk is not None, ["risk"]), ("--gains", gains, ["zeroing", "reciprocal"])):
        if given and kind not in kinds:
            raise ScbfError(
                f"{option} applies only to --filter {' or '.join(kinds)}, and this is {kind}. Leave it out."
            )
    risk = check.probability(0.01 if risk is None else risk, "--risk")
    proposer = load_agent(agent, system.problem) if agent else o.chosen_policy(policy, system.policy)
    check_policy(proposer, system.problem)
    saved = Model.load(model) if model else None
    check_cluster(cluster)
    shield: Filter | None = stored
    if not stored or kind != name:
        rates = o.numbers(gains, "--gains")
        shield = _shield(kind, system, lambda: saved or system.learn(steps, seed), risk, rates, seed)

    plant = system.truth
    if not (system.file.model or system.file.environment):
        stand_in = saved or (shield.model if shield else stored.model if stored else None)
        system = system.with_file(model=stand_in)
        plant = "the model itself, which tests the filter and not the model"
    result = scripts.evaluate(system.env(), shield, proposer, episodes=episodes, seed=seed, jobs=jobs, cluster=cluster)
    said = str(agent) if agent else proposer if isinstance(proposer, str) else "formula"
    output.evaluations(f"{episodes:,} episodes under the {said} policy, on {plant}:", "filter", {kind: result})
    applies = shield and shield.problem.dt == system.problem.dt and not differences(shield, system.problem)
    certificate = shield.certificate if isinstance(shield, RiskFilter) and applies else None
    covered = " of those that it covers" if result.uncertified else ""
    output.say(
        f"With 95% confidence, at most {percent(result.upper_bound)} of such episodes fail."
        + (f" The certificate promises {percent(certificate.risk)}{covered}." if certificate else ""),
        "Mean state: " + ", ".join(f"{state} = {value:.4g}" for state, value in result.mean_state.items()),
    )
    output.finish(
        {
            "system": system.name,
            "filter": kind,
            "policy": said,
            "plant": plant,
            **vars(result),
            "certificate": certificate,
        }
    )


def _shield(
    kind: str, system: System, model: Callable[[], Model], risk: float, gains: list[float], seed: int
) -> Filter | None:
    rates = gains if len(gains) > 1 else gains[0] if gains else 1.0
    makers: dict[str, Callable[[], Filter | None]] = {
        "none": lambda: None,
        "scbf": lambda: SCBFFilter(model(), system.paper_problem),
        "zeroing": lambda: ZeroingFilter(model(), system.problem, rates),
        "reciprocal": lambda: ReciprocalFilter(model(), system.problem, rates),
        "risk": lambda: system.risk_filter(model(), risk, seed),
    }
    if kind in makers:
        return makers[kind]()
    if not (Path(kind).suffix or Path(kind).exists()):
        raise unknown("filter", kind, [*makers, "the path of a saved filter"])
    return RiskFilter.load(kind)
