"""A model as readable equations."""

import math
from collections.abc import Sequence

import numpy as np

from scbf.core._expressions import parse
from scbf.core._posterior import Fit, Posterior

_Z95 = 1.96


def describe(
    states: tuple[str, ...], drift: Sequence[str], noise: Sequence[Sequence[str]], posterior: Posterior | None
) -> str:
    width = max(map(len, states))
    lines = []
    for i, name in enumerate(states):
        formula = _sum(posterior.drift[i]) if posterior and posterior.drift[i].terms else drift[i]
        lines.append(f"{f'd{name}/dt':<{width + 4}} = {formula}")
    for i, name in enumerate(states):
        level = _level(posterior.variance[i]) if posterior else _row(noise[i], states)
        lines.append(f"{f'sigma({name})':<{width + 7}} = {level}")
    if posterior:
        lines.append(f"Learned from {posterior.rows:,} transitions; +/- is a 95% interval.")
        lines += [f"Note: {note}" for note in posterior.notes]
        lines += [f"Concern: {concern}" for concern in posterior.concerns]
    return "\n".join(lines)


def _row(row: Sequence[str], states: tuple[str, ...]) -> str:
    return " + ".join(f"({text}) dW{j + 1}" for j, text in enumerate(row) if parse(text, states) != 0) or "0"


def _level(variance: Fit) -> str:
    if not variance.values.any():
        return "0"
    if variance.chosen().terms == ("1",):
        sigma = math.sqrt(abs(variance.values[0]))
        return _estimate(sigma, variance.errors[0] / (2 * sigma))
    return f"sqrt({_sum(variance)})"


def _sum(fit: Fit) -> str:
    text = ""
    for i in np.flatnonzero(fit.values):
        value, term = fit.values[i], fit.terms[i]
        sign = (" - " if value < 0 else " + ") if text else ("-" if value < 0 else "")
        text += f"{sign}({_estimate(abs(value), fit.errors[i])})" + ("" if term == "1" else f"*{as_factor(term)}")
    return text or "0"


def as_factor(term: str) -> str:
    """The term, in brackets if it is a sum."""
    depth = 0
    for character in term:
        depth += (character == "(") - (character == ")")
        if depth == 0 and character in "+-":
            return f"({term})"
    return term


def _estimate(value: float, error: float) -> str:
    """The value with as many digits as its error bar supports."""
    half = _Z95 * error
    digits = 7 if half <= 0 else min(7, max(2, math.floor(math.log10(value)) - math.floor(math.log10(half)) + 2))
    return f"{value:.{digits}g} +/- {half:.2g}"
