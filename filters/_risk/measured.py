"""A filter whose certificate holds only what the plant's own episodes show."""

import textwrap

from scbf.core._internal import binomial
from .action_value import NAME
from .action_value.rule import ActionValueRule
from .certificate import Certificate, listed, percent, starts
from .filter import CONFIDENCE, RiskFilter, assembled
from .stored import Stored


def measured_filter(
    rule: ActionValueRule, risk: float, failures: int, episodes: int, reason: str, entries: int = 0
) -> RiskFilter:
    """After so many episodes behind this rule and its forerunners. ``reason`` says why the model is a network."""
    bound = binomial.mean_risk_bound(failures, episodes, CONFIDENCE)
    verdict = "is within" if bound <= risk else "is not yet within"
    promise = (
        f"Measured: {failures:,} of {episodes:,} episodes behind the filter have failed. With {percent(CONFIDENCE)} "
        f"confidence, their mean probability of failing is at most {percent(bound)}. That {verdict} the "
        f"{percent(risk)} that was asked for."
    )
    assumptions = (
        "The bound holds whenever it is read, however the agent and the filter have changed. It is about the episodes "
        "so far, and promises nothing for the next one, for another agent, or for other starts.",
        "The model is a network, whose error is not bounded. Nothing here rests on it.",
        *([f"The episodes had up to {entries} entries at a time."] if entries else []),
    )
    evidence = f"Evidence: the plant's own episodes. The model is a network because {reason}."
    lines = [textwrap.fill(promise, 100, subsequent_indent="  "), *listed("Assumes:", assumptions)]
    certificate = Certificate(
        max(risk, bound), "measured", CONFIDENCE, rule.problem.horizon, bound,
        "\n".join([*lines, textwrap.fill(evidence, 100, subsequent_indent="  ")]), NAME,
        {"agent": {"episodes": episodes, "failures": failures}}, None, starts(rule.problem), assumptions, (), entries,
    )  # fmt: skip
    return assembled(Stored(rule.model, rule.problem, certificate, rule))
