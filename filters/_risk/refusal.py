"""What a risk filter says when it cannot: the cause, and a risk that can be had."""

import math

from scbf.core import RiskUnreachable
from .certificate import percent
from .certification.evidence import Cause, Diagnosis

_LIMITS = {
    Cause.DATA: "The data are the limit: the learned model is too uncertain, and more data would help.",
    Cause.START: "The start is the limit: from there the edge cannot be avoided often enough. Start farther from it.",
    Cause.INPUTS: "The inputs are the limit: they cannot hold the state against its drift and noise.",
    Cause.GRID: "The grid is the limit: it is too coarse for this system, so a filter may well exist.",
    Cause.SEARCH: "Our search is the limit: it found no filter that holds this risk, though one may exist.",
    Cause.SIMULATION: "Simulation is the limit: showing a smaller risk would take too many episodes.",
}


def refusal(risk: float, least: float, diagnosis: Diagnosis) -> RiskUnreachable:
    least = rounded_up(least)
    reach = f"the least reachable risk is {percent(least)}" if least < 1 else "nor can any other"
    message = f"A risk of {percent(risk)} cannot be certified: {reach}. {_LIMITS[diagnosis.cause]} {diagnosis.detail}"
    return RiskUnreachable(message.strip(), least, diagnosis.cause.value)


def rounded_up(risk: float) -> float:
    """To three digits, so that the figure shown can be asked for."""
    digits = 2 - math.floor(math.log10(risk))
    return min(round(math.ceil(risk * 10**digits * (1 - 1e-14)) / 10**digits, digits), 1.0)
