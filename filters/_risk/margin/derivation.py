"""Derive the zeroing conditions, once for any gains and margins. Importing this imports sympy."""

import dataclasses

import numpy as np
import sympy

from scbf.core import Model, Problem
from scbf.core._internal import compile_tape, domain, quote
from scbf.core._symbolic import Expr, constraints, smooth_pieces, symbols
from scbf.filters._barrier.chain import Chain, Chains
from scbf.filters._filter import InputNeverReaches
from scbf.filters._qp.filter import compile_rows
from .conditions import Conditions

_SPAN = 0.95
"""The quantile of a constraint's margin, over the safe set, that is its span."""


def derive(model: Model, problem: Problem, ellipsoid: str | None, as_written: bool) -> Conditions:
    others = [h for _, h in constraints(problem).expressions] if ellipsoid else []
    problem = dataclasses.replace(problem, safe=[ellipsoid]) if ellipsoid else problem
    chains, held = Chains(model, problem), list[Chain]()
    for h, label in _boundaries(problem, as_written):
        try:
            held.append(chains.derive(h, label))
        except InputNeverReaches:
            others.append(h)
    if not held:
        chains.of_problem()  # raises, and names the constraint
    functions, degrees = [chain.levels[0] for chain in held] + others, np.array([chain.degree for chain in held])
    spans = np.maximum(np.quantile(chains.values(functions), _SPAN, axis=0), 1e-300)
    units = np.ones(len(model.inputs)) if as_written else domain(problem).actions.units
    settings, rows = sympy.symarray("#", (len(held), degrees.max() + 1)), []
    for chain, span, (margin, *rates) in zip(held, spans.tolist(), settings, strict=False):
        offset = chain.combine(rates[: chain.degree]) - sympy.Mul(*rates[: chain.degree]) * margin * span
        gains = [gain * unit for gain, unit in zip(chain.gains, units.tolist(), strict=True)]
        rows.append([entry / (chain.scale if as_written else chain.authority) for entry in (*gains, offset)])
    clearance = compile_tape([h / span for h, span in zip(functions, spans.tolist(), strict=True)], model.states)
    paces = (np.array([chain.authority for chain in held]) / spans[: len(held)]) ** (1 / degrees)
    return Conditions(compile_rows(model, rows, list(settings.ravel())), clearance, units, degrees, spans, paces)


def _boundaries(problem: Problem, as_written: bool) -> list[tuple[Expr, str]]:
    """Each smooth piece of a constraint, and each edge that the safe set touches, with its name."""
    where, x, written = domain(problem), symbols(tuple(problem.states)), constraints(problem)
    spelled = [(text, h) for text, whole in written.expressions for h in smooth_pieces(whole)]
    found = [(h, f"The constraint {quote(text)}") for text, h in (spelled if as_written else written.pieces(where.box))]
    return found + [
        ((1 - 2 * side) * (x[i] - float(where.box[side, i])), f"The edge of {x[i]}")
        for side, i in where.reachable_edges
    ]
