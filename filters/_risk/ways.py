"""The ways in which an episode can fail, each with a clearance that does not depend on how it was spelled."""

import math

import numpy as np
import sympy

from scbf.core import Problem
from scbf.core._internal import Abs, Array, Exp, Expr, Sign, compile_tape, domain, draw_in, enclose, quote, symbols
from .._barrier.chain import smooth_pieces

_INVERSES = {Exp: math.log, sympy.log: math.exp, sympy.tanh: math.atanh, sympy.sinh: math.asinh}


class Ways:
    """Each smooth piece of a constraint, and each closed edge that the safe set touches.

    Attributes:
        names: What each is, in words.
        clearances: Formulas for the distance to each, in half-widths of the box. Exact for planes and balls.
    """

    def __init__(self, problem: Problem) -> None:
        where, x = domain(problem), symbols(tuple(problem.states))
        self.names = [f"the constraint {quote(text)}" for text, _ in plain_constraints(problem)]
        self.clearances = [_distance(h, problem) for _, h in plain_constraints(problem)]
        inside = where.draw_safe(np.random.default_rng(0), 1000)
        for side, i in np.argwhere(where.closed).tolist():
            half = float(np.ptp(where.box[:, i])) / 2
            beyond = np.where(np.arange(len(x)) == i, where.box[side] + (2 * side - 1) * 1e-9 * half, inside)
            if where.safe(beyond).any():
                self.names.append(f"the {('low', 'high')[side]} edge of {x[i]}, where the box ends")
                self.clearances.append((1 - 2 * side) * (x[i] - float(where.box[side, i])) / half)
        self.tape = compile_tape(self.clearances, x)


def plain_constraints(problem: Problem) -> list[tuple[str, Expr]]:
    """The smooth pieces of each constraint after its text, with any monotone function around them undone."""
    pieces = [(text, piece) for text, h in domain(problem).constraints for piece in smooth_pieces(_plain(h, problem))]
    return [(text, _plain(piece, problem)) for text, piece in pieces]


def _plain(h: Expr, problem: Problem) -> Expr:
    """``1/d**2 <= 4``, ``exp(-d**2) <= exp(-0.25)`` and ``abs(d) >= 0.5`` all become ``d**2 - 0.25``."""
    offset, rest = h.as_coeff_Add()
    weight, call = rest.as_coeff_Mul()
    level, sign = float(-offset / weight), 1 if weight > 0 else -1
    if isinstance(call, Abs) and sign > 0 and level > 0:
        return call.args[0] ** 2 - level**2
    if not (call.func in _INVERSES or (call.is_Pow and call.exp.is_Number)):
        return h
    inner = call.args[0]
    positive = enclose(compile_tape([inner], problem.states), *domain(problem).box[:, None])[0].item() >= 0
    try:
        if not call.is_Pow:
            undone = sign * (inner - _INVERSES[call.func](level))
            return _plain(undone, problem) if positive or call.func != sympy.log else h
        odd, even = call.exp > 0 and call.exp % 2 == 1, call.exp % 2 == 0
        if odd or (level > 0 and (positive or even)):
            root = math.copysign(abs(level) ** (1 / float(call.exp)), level)
            base = inner if odd or positive else Abs(inner)
            return _plain((sign if call.exp > 0 else -sign) * (base - root), problem)
    except (ValueError, OverflowError):  # the level is beyond the function's range
        pass
    return h


def _distance(h: Expr, problem: Problem) -> Expr:
    """``h`` over the mean of its slope here and on its own boundary."""
    where, x = domain(problem), symbols(tuple(problem.states))
    half = np.ptp(where.box, axis=0) / 2
    gradient = [sympy.S.Zero if h.has(Sign) else h.diff(name) * k for name, k in zip(x, half.tolist(), strict=True)]
    tape, points = compile_tape([h, *gradient], x), draw_in(where.box, np.random.default_rng(0), 200)
    usual = _typical(tape(points)[:, 0])
    with np.errstate(all="ignore"):
        for _ in range(40):  # Newton's method, toward h = 0
            values = tape(points)
            step = values[:, :1] * values[:, 1:] / (values[:, 1:] ** 2).sum(axis=1, keepdims=True)
            points = np.clip(points - half * np.clip(np.nan_to_num(step), -0.5, 0.5), *where.box)
    arrived = np.abs(step).max(axis=1) < 1e-6
    slope = _typical(np.linalg.norm(values[arrived if arrived.any() else slice(None), 1:], axis=1)) or usual or 1.0
    if not sympy.Tuple(*gradient).free_symbols:
        return h / slope
    return 2 * h / (slope + sympy.sqrt(sum(part**2 for part in gradient) + (1e-3 * slope) ** 2))


def _typical(values: Array) -> float:
    finite = np.abs(values[np.isfinite(values)])
    return float(np.median(finite)) if len(finite) else 0.0
