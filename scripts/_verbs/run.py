"""``scbf run``: the main job."""

from scbf.core import ScbfError
from scbf.core._internal import check
from scbf.filters import Filter, SCBFFilter
from scbf.filters._internal import percent
from scbf.scripts import _options as o
from scbf.scripts._episodes import check_policy
from scbf.scripts._evaluate import make_job, measure
from scbf.scripts._output import Output, check_target, model_summary
from scbf.scripts._spread import check_cluster
from scbf.scripts._system import load_system, opened

_DRAWN = 30


def run(
    name: o.SystemName,
    risk: o.Risk = 0.01,
    episodes: o.Episodes = 1000,
    steps: o.Steps = 30_000,
    policy: o.PolicyName = None,
    out: o.Folder = None,
    jobs: o.Jobs = 1,
    cluster: o.Cluster = None,
    modules: o.Imports = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Collect, identify, filter and evaluate: the whole job."""
    from scbf.scripts._plots.trajectories import plot_trajectories

    system, output, risk = opened(load_system(name), modules), Output(as_json), check.probability(risk, "--risk")
    env, proposer = system.env(), o.chosen_policy(policy, system.policy)
    folder = check_target(out or o.RESULTS / system.name, folder=True)
    check_policy(proposer, system.problem)
    check_cluster(cluster)

    model = system.learn(steps, seed)
    output.say(model)
    shield = system.risk_filter(model, risk, seed)
    shields: dict[str, Filter | None] = {"no filter": None}
    skipped = {}
    for label, source in (("paper's filter, true model", system.file.model), ("paper's filter, learned", model)):
        try:
            if source is not None:
                shields[label] = SCBFFilter(source, system.paper_problem)
        except ScbfError as error:  # it needs derivatives that the risk filter does not
            skipped[label] = str(error)
    shields[f"risk filter at {percent(risk)}, learned"] = shield

    results = {
        label: measure(make_job(env, each, proposer, episodes, seed, shield), jobs, cluster)
        for label, each in shields.items()
    }
    said = proposer if isinstance(proposer, str) else "formula"
    output.evaluations(f"{episodes:,} episodes of {system.truth} under the {said} policy:", "filter", results)
    output.say(*(f"Left out, {label}: {reason}" for label, reason in skipped.items()), shield.certificate)

    drawn = {label: each for label, each in shields.items() if "true model" not in label}
    files = folder / "trajectories.png", folder / "model.json", folder / "filter.npz"
    plot_trajectories(
        files[0], {label: make_job(env, each, proposer, _DRAWN, seed, shield) for label, each in drawn.items()}, results
    )
    model.save(files[1])
    shield.save(files[2])
    output.wrote(*files)
    rows = [{"filter": label, **vars(result)} for label, result in results.items()]
    output.finish(
        {"system": system.name, "policy": proposer, "seed": seed, "model": model_summary(model),
         "certificate": shield.certificate, "results": rows, "skipped": skipped}
    )  # fmt: skip
