"""What the fit of one state found, as the notes of a model."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .assessment.report import SLIGHT
from .equations.equation import Equation

_POOR_BASIS = "the basis may lack a term"


class Finding(NamedTuple):
    note: str
    doubts_basis: bool = False


def findings(equation: Equation) -> Iterator[Finding]:
    if equation.rounded and not equation.misspecified:
        return
    name = equation.name
    if equation.basis and not equation.drift.values.any():
        yield Finding(
            f"No term of the basis explains how {name} moves, so its drift is taken as 0. If that is wrong, "
            "collect more data, give a basis that fits, or name the states that are angles."
        )
    if equation.misspecified:
        size, usual = (math.sqrt(np.mean((v / equation.data.dt) ** 2)) for v in (equation.residuals, equation.target))
        large = size > SLIGHT * usual
        blame = f", and {_POOR_BASIS}" if large else ""
        yield Finding(
            f"The residuals of {name} repeat, so they are misfit and not noise{blame}. "
            f"The drift's error bars carry them: about {size:.2g}, or {100 * size / usual:.2g}% of its usual rate.",
            doubts_basis=large,
        )
    if misfit := equation.misfit:
        yield Finding(
            f"The drift of {name} is off by {abs(misfit.bias):.2g} near {equation.data.states[misfit.state]} = "
            f"{misfit.centre:.3g}, so {_POOR_BASIS}. Its error bars are widened where that shows.",
            doubts_basis=True,
        )
    if equation.curves_dropped:
        yield Finding(
            f"Curved terms for {name} fit this log but not stretches left out of it, so its equation is linear. "
            "Far from the data, its error bars do not cover a curve."
        )
    if equation.sensor_noise()[0] and not equation.joint_variance:
        steps = 1 / (1 - np.median(equation.windows.carry[equation.follows]))
        yield Finding(
            f"{name} has sensor noise, so its equation is fitted over exponential windows of about {steps:.1f} steps, "
            "and sigma leaves the sensor out."
        )
    if equation.varying and not equation.misspecified:
        floor = math.sqrt(equation.varying.floor * equation.process * equation.inflation)
        yield Finding(f"The noise of {name} depends on the state. Its sigma is held above {floor:.2g}.")
    if equation.inflation > 1:
        yield Finding(
            f"The residuals of {name} persist from step to step, so {_POOR_BASIS}. "
            f"Its error bars and sigma are widened {math.sqrt(equation.inflation):.1f} times.",
            doubts_basis=True,
        )
