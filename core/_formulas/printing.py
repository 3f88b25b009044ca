"""A model as readable equations."""

import math
from collections.abc import Sequence

import numpy as np

from scbf.core._formulas.posterior import Fit, Posterior
from scbf.core._plant.dynamics import Dynamics
from scbf.core._plant.flaws import Flaws

_Z95 = 1.96


def describe(model: Dynamics, drift: Sequence[str], noise: Sequence[Sequence[str]], posterior: Posterior | None) -> str:
    """An entry of ``noise`` that is 0 is empty."""
    states = model.states
    width = max(map(len, states))
    lines = []
    for i, name in enumerate(states):
        formula = _sum(posterior.drift[i]) if posterior and posterior.drift[i].terms else drift[i]
        lines.append(f"{f'd{name}/dt':<{width + 4}} = {formula}")
    for i, name in enumerate(states):
        level = _level(posterior.variance[i]) if posterior else _row(noise[i])
        lines.append(f"{f'sigma({name})':<{width + 7}} = {level}")
    if model.disturbances:
        lines.append(f"Disturbances: {', '.join(model.disturbances)}")
    lines += describe_flaws(model.flaws, states)
    if posterior:
        step = f" of {model.dt:.4g} s" if model.dt else ""
        lines.append(f"Learned from {posterior.rows:,} transitions{step}; +/- is a 95% interval.")
        lines += [f"Curve: {curve}" for curve in posterior.curves]
        lines += [f"Note: {note}" for note in posterior.notes]
        lines += [f"Concern: {concern}" for concern in posterior.concerns]
    return "\n".join(lines)


def describe_flaws(flaws: Flaws, states: Sequence[str]) -> list[str]:
    """A line for each flaw, with a 95% interval on what was learned."""

    def shown(value: float, error: float) -> str:
        return _estimate(value, error) if error else f"{value:.4g}"

    lines = []
    if flaws.delay:
        spread = f" +/- {_Z95 * flaws.delay_error:.1f}" if flaws.delay_error else ""
        lines.append(f"Delay: {flaws.delay}{spread} step{'s' * (flaws.delay > 1)}")
    for i in np.flatnonzero(flaws.sensor).tolist():
        lines.append(f"Sensor noise on {states[i]}: {shown(flaws.sensor[i], flaws.sensor_error[i])}")
    if math.isfinite(flaws.tails):
        lines.append(f"Heavy tails: Student's t with {shown(flaws.tails, flaws.tails_error)} degrees of freedom")
    for i in np.flatnonzero(flaws.push).tolist():
        size, fade = shown(flaws.push[i], flaws.push_error[i]), shown(flaws.fade[i], flaws.fade_error[i])
        lines.append(f"Coloured noise on d{states[i]}/dt: {size}, with a correlation time of {fade} s")
    return lines


def _row(row: Sequence[str]) -> str:
    return " + ".join(f"({text}) dW{j + 1}" for j, text in enumerate(row) if text) or "0"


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
