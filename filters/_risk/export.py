"""What export adds for a risk filter: adversaries run on its C."""

import textwrap
from collections.abc import Callable
from typing import cast

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, Flags, binomial
from .._export.export import Trials as Tallies
from .._export.host import Batch, Library
from .._filter import Filter
from .._status import INFEASIBLE
from .attack.adversary import Adversary
from .attack.episodes import Plants, Simulator, Trials
from .attack.plans import Plans, bang_bang, every_kind, in_standard_terms, name_of
from .attack.plants import LoopedEpisodes
from .certificate import Certificate, listed, percent
from .certification.significance import Significance
from .request import Request
from .rule import Rule, Weaknesses

_FAILURES, _STEPS, _LEAST = 10, 300_000, 50
"""A policy gets the episodes in which so many may fail, as far as these steps allow, and at least so many."""
_GENERATIONS = 2
_FALSE_ALARM = 2e-4
"""The chance that one policy refutes a true certificate."""


def attack(request: Request, rule: Rule, certificate: Certificate, library: Library) -> tuple[str, Tallies]:
    """On the plants that the certificate was tested on. The C gets the raw measurements, and runs its own loop."""
    problem, risk, rng = request.problem, certificate.risk, request.rng("export")
    plants = request.plants(Significance(request, 1).noise_radius if certificate.kind == "simulated" else 0.0)
    count = max(int(min(_FAILURES / risk, _STEPS / problem.horizon)), _LEAST)
    policies = {"every kind in turn": every_kind(rule, count, rng), "bang-bang": bang_bang(rule, count, rng)}
    simulator = _BehindC(plants, rng, library)
    if problem.horizon <= _STEPS / _LEAST:
        worst = Adversary(simulator).worst(rule, _GENERATIONS)
        policies[f"searched: {name_of(problem, worst, 0)}"] = worst.take([0]).cycled(count)
    failures = {name: int(simulator.run(rule, plans).failed.sum()) for name, plans in policies.items()}
    most = max(failures.values())
    bound = percent(binomial.upper_bound(most, count, certificate.confidence))
    verdict = f"That is consistent with the risk of {percent(risk)}. These episodes alone bound it at {bound}."
    if certificate.kind == "measured":
        verdict = "They ran on the model, of which a measured certificate promises nothing."
    elif binomial.lower_bound(most, count, 1 - _FALSE_ALARM) > risk:
        raise ScbfError(
            f"The certificate does not hold for the C, so nothing was written: {most:,} of {count:,} adversarial "
            f"episodes failed, where it promises {percent(risk)}. Single precision has seven digits: measure each "
            "state from near the middle of its range, and build the filter again."
        )
    lines = tuple(f"{in_standard_terms(name)}: {failed:,} of {count:,} failed" for name, failed in failures.items())
    text = "\n".join([*listed("Under adversarial policies:", lines), textwrap.fill(verdict, 100)])
    return text, {name: {"episodes": count, "failures": failed} for name, failed in failures.items()}


class _Episodes:
    """One batch, as both its plants and its filter."""

    def __init__(self, plants: Plants, shield: Filter, library: Library) -> None:
        self.plants, self.problem, self.library = plants, shield.problem, library

    def draw(self, count: int, rng: np.random.Generator) -> Callable[[Array, Array], Array]:
        self.advance, self.batch = self.plants.draw(count, rng), Batch(self.library, count)
        return self.advance

    def __call__(self, seen: Array, proposals: Array, layouts: Array | None) -> tuple[Array, None, Flags]:
        measured = self.advance.measured if isinstance(self.advance, LoopedEpisodes) else seen
        actions, flags = self.batch(measured, proposals, layouts)
        return actions, None, flags & INFEASIBLE == 0


class _BehindC(Simulator):
    """The attackers know the Python's rule, and the C decides."""

    def __init__(self, plants: Plants, rng: np.random.Generator, library: Library) -> None:
        super().__init__(plants, rng)
        self.library = library

    def _run(
        self, shield: Filter, known: Weaknesses, clearance: Callable[[Array], Array], plans: Plans,
        rng: np.random.Generator,
    ) -> Trials:  # fmt: skip
        episodes = _Episodes(self.plants, shield, self.library)
        return Simulator(episodes, rng)._run(cast(Filter, episodes), known, clearance, plans, rng)  # noqa: SLF001
