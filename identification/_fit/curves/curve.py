"""An input's curve as a formula, and its own uncertainty as a few further terms of the posterior."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array, as_factor, compile_tape
from scbf.core._symbolic import Fit, parse, symbols
from ..regression.linear import triangle
from .families import LINE, indicators, rounded, spelled
from .profile import COARSE, WEAK_PRICE, Candidate, Profile, Sample, likeliest

_MOST_EXTRA, _LEFT = 3, 0.03
"""Terms are added for the curve's error up to so many, or until they leave this share of its variance."""
_COVERED = 0.95
"""The share of the curve over which the slack then covers what they leave."""
_PROBES = 200


class Curve(NamedTuple):
    """The ``shapes`` stand in the basis in place of the input: one, or an indicator for each of its levels."""

    input: str
    shapes: tuple[str, ...]
    error: Fit
    """The error of a single shape, in the input alone."""
    slack: float
    """The standard deviation of what those terms leave of it."""
    description: str


def shapes_of(curves: Sequence[Curve]) -> dict[str, tuple[str, ...]]:
    return {one.input: tuple(s for curve in curves if curve.input == one.input for s in curve.shapes) for one in curves}


def of_levels(name: str, levels: Array) -> Curve:
    description = (
        f"{name} takes the values {', '.join(f'{level:.4g}' for level in levels)}, and each has its own effect. "
        "Between them it is interpolated, which the error bars do not cover."
    )
    return Curve(name, indicators(name, levels), Fit.empty(), 0.0, description)


def fit_curve(name: str, u: Array, samples: Sequence[Sample]) -> Curve:
    """The likeliest curve, by Schwarz's criterion. Its error is averaged over its parameters and its rivals."""
    coarse, fine = Profile.of(u, samples, COARSE), Profile.of(u, samples)
    best, *_ = rivals = likeliest(coarse, fine, math.log(len(u)))
    scores = np.array([rival.score(WEAK_PRICE) for rival in rivals])
    odds = np.exp((scores.min() - scores) / 2)
    plausible = [
        (share * weight, one)
        for share, rival in zip(odds / odds.sum(), rivals, strict=True)
        if share > 1e-3 or rival is best
        for weight, one in ((1.0, rival), *fine.sigma_points(rival))
    ]
    best = _readable(fine, best)
    probes = _probes(best, fine.u[0], fine.u[-1])
    at, root = np.r_[probes, coarse.u], np.sqrt(coarse.information)[:, None]
    errors = np.column_stack(
        [*(math.sqrt(weight) * (one(at) - best(at)) for weight, one in plausible), fine.lack_of_fit(best, at)]
    )
    # An offset and a factor are the equations' to fit, and in their own posterior.
    line = np.c_[np.ones(len(at)), (best(at) - best(at).mean()) / np.ptp(best(at))]
    errors -= line @ np.linalg.lstsq(root * line[len(probes) :], root * errors[len(probes) :])[0]
    errors, shape = errors[: len(probes)], _formula(name, best, probes, whole=len(best.weights) > 2)
    known = 1.96 * np.linalg.norm(errors, axis=1).max() / np.ptp(best(probes))
    description = f"{name} acts through {best.family.name}, {shape}, known to {100 * known:.2g}% of its span."
    error, slack = _as_terms(name, probes, errors / _scale(best, probes), shape, [one for _, one in plausible])
    return Curve(name, (as_factor(shape),), error, slack, "" if best.family is LINE else description)


def gain_of(fit: Fit, shape: str, states: Sequence[str], names: tuple[str, ...]) -> tuple[Fit, list[int]]:
    """What multiplies a shape in a drift, as a sum in the states, and which of the drift's terms give it."""
    factors = {
        k: "1" if term == shape else term.removesuffix(f"*{shape}")
        for k, term in enumerate(fit.terms)
        if fit.values[k] and (term == shape or term.endswith(f"*{shape}"))
    }
    places = [k for k, factor in factors.items() if parse(factor, names).free_symbols <= set(symbols(states))]
    return Fit(tuple(factors[k] for k in places), fit.values[places], fit.factor[:, places]), places


def with_curve_error(fit: Fit, curve: Curve, states: Sequence[str], names: tuple[str, ...], points: Array) -> Fit:
    """A drift whose posterior has the curve's error, less what its other terms would have made up for in the data."""
    gain = gain_of(fit, curve.shapes[0], states, names)[0]
    if not (gain.terms and curve.error.terms):
        return fit
    terms = tuple(f"{as_factor(gain.formula())}*{as_factor(term)}" for term in curve.error.terms)
    both, chosen = fit.plus(dataclasses.replace(curve.error, terms=terms)), np.flatnonzero(fit.values)
    features, size = both.features(names)(points), len(fit.terms)
    lengths = np.linalg.norm(features[:, chosen], axis=0) + 1e-300
    made_up = np.linalg.lstsq(features[:, chosen] / lengths, features[:, size:] @ curve.error.factor.T, rcond=1e-9)[0]
    both.factor[size:, chosen] = -made_up.T / lengths
    return both.plus(Fit((gain.formula(),), np.zeros(1), np.array([[curve.slack]])))


def _readable(profile: Profile, best: Candidate) -> Candidate:
    """With as few digits as fit about as well."""
    for k in range(len(best.theta)):
        for resolution in np.ptp(best.family.grids[k]) * 0.1 ** np.arange(2, 12):
            theta = np.r_[best.theta[:k], rounded(best.theta[k], resolution), best.theta[k + 1 :]]
            if (short := profile.at(best.family, theta)).deviance < best.deviance + 0.1:
                best = short
                break
    return best


def _scale(curve: Candidate, probes: Array) -> float:
    """The weight of its largest column, which its formula leaves to the gain."""
    sizes = np.abs(curve.weights) * np.ptp(curve.family(probes, curve.theta), axis=0)
    return float(curve.weights[sizes.argmax()]) or 1.0


def _formula(name: str, curve: Candidate, probes: Array, whole: bool = True) -> str:
    """A sum that is kept ``whole`` is bounded, a span beyond its values. A filter then takes it as one channel."""
    scale, texts = _scale(curve, probes), curve.family.texts(name, curve.theta)
    parts = zip(curve.weights / scale, texts, strict=True)
    text = " + ".join(text if weight == 1 else f"{weight:.8g}*{as_factor(text)}" for weight, text in parts)
    text, values = text.replace("+ -", "- "), curve(probes) / scale
    if not whole or as_factor(text) == text or not (span := np.ptp(values)):
        return text
    rest = float(curve(np.clip([0.0], probes.min(), probes.max()))[0] / scale)  # no input, no effect
    low, high = (spelled(rounded(end - rest, span / 2)) for end in (values.min() - span, values.max() + span))
    return f"max(min({text}{f' {-rest:+.8g}' if rest else ''}, {high}), {low})"


def _probes(best: Candidate, low: float, high: float) -> Array:
    """Evenly along the input, and evenly along its effect."""
    line = np.linspace(low, high, 20 * _PROBES)
    length = np.cumsum(np.abs(np.gradient(best(line))))
    return np.append(np.linspace(low, high, _PROBES), np.interp(np.linspace(0, length[-1], _PROBES), length, line))


def _as_terms(name: str, probes: Array, errors: Array, shape: str, plausible: Sequence[Candidate]) -> tuple[Fit, float]:
    """The errors as combinations of a few plausible curves, by matching pursuit, since each is a channel for a filter.

    Also gives a bound on what those leave.
    """
    columns = np.column_stack(
        [np.ones(len(probes)), *_values(name, [shape], probes).T, *(one(probes) for one in plausible)]
    )
    columns, chosen = columns / (np.linalg.norm(columns, axis=0) + 1e-300), [0, 1]
    for _ in range(_MOST_EXTRA):
        taken = np.linalg.qr(columns[:, chosen])[0]
        rest, left = (part - taken @ (taken.T @ part) for part in (columns, errors))
        gains = np.sum((rest.T @ left) ** 2, axis=1) / (np.sum(rest**2, axis=0) + 1e-18)
        if min(np.sum(left**2), 3 * gains.max()) <= _LEFT * np.sum(errors**2):
            break
        chosen.append(int(gains.argmax()))
    terms = "1", shape, *(_formula(name, plausible[k - 2], probes) for k in chosen[2:])
    columns = _values(name, terms, probes)
    lengths = np.linalg.norm(columns, axis=0) + 1e-300
    weights = np.linalg.lstsq(columns / lengths, errors, rcond=1e-10)[0].T / lengths
    slack = float(np.quantile(np.linalg.norm(errors - columns @ weights.T, axis=1), _COVERED))
    return Fit(terms, np.zeros(len(terms)), triangle([np.vstack([weights, np.zeros((len(terms),) * 2)])])), slack


def _values(name: str, formulas: Sequence[str], u: Array) -> Array:
    return compile_tape(formulas, [name])(u[:, None])
