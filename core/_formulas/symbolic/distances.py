"""From a constraint as it was spelled to its smooth pieces, and to the distance from each."""

import math
from collections.abc import Sequence

import numpy as np
import sympy

from scbf.core._formulas.symbolic.functions import Abs, Exp, Max, Sign
from scbf.core._formulas.symbolic.reader import symbols
from scbf.core._formulas.symbolic.translation import translate
from scbf.core._formulas.syntax import Expr
from scbf.core._plant.domain import draw_in
from scbf.core._support.checks import Array
from scbf.core._tape.intervals import enclose

_INVERSES = {Exp: math.log, sympy.log: math.exp, sympy.tanh: math.atanh, sympy.sinh: math.asinh}


def smooth_pieces(h: Expr, depth: int = 0) -> list[Expr]:
    """Split ``c - abs(e)`` and ``c - max(a, b)`` into the smooth constraints that they stand for."""
    for term in sympy.Add.make_args(h) if depth < 6 else ():
        weight, call = term.as_coeff_Mul()
        if weight < 0 and isinstance(call, Abs | Max):
            branches = call.args if isinstance(call, Max) else (call.args[0], -call.args[0])
            return [piece for branch in branches for piece in smooth_pieces(h - term + weight * branch, depth + 1)]
    return [h]


def plain_pieces(h: Expr, names: Sequence[str], box: Array) -> list[Expr]:
    """The smooth pieces, with any monotone function around them undone."""
    return [_plain(piece, names, box) for piece in smooth_pieces(_plain(h, names, box))]


def _plain(h: Expr, names: Sequence[str], box: Array) -> Expr:
    """``1/d**2 <= 4``, ``exp(-d**2) <= exp(-0.25)`` and ``abs(d) >= 0.5`` all become ``d**2 - 0.25``."""
    offset, rest = h.as_coeff_Add()
    weight, call = rest.as_coeff_Mul()
    level, sign = float(-offset / weight), 1 if weight > 0 else -1
    if isinstance(call, Abs) and sign > 0 and level > 0:
        return call.args[0] ** 2 - level**2
    if not (call.func in _INVERSES or (call.is_Pow and call.exp.is_Number)):
        return h
    inner = call.args[0]
    positive = enclose(translate([inner], names), *box[:, None])[0].item() >= 0
    try:
        if not call.is_Pow:
            undone = sign * (inner - _INVERSES[call.func](level))
            return _plain(undone, names, box) if positive or call.func != sympy.log else h
        odd, even = call.exp > 0 and call.exp % 2 == 1, call.exp % 2 == 0
        if odd or (level > 0 and (positive or even)):
            root = math.copysign(abs(level) ** (1 / float(call.exp)), level)
            base = inner if odd or positive else Abs(inner)
            return _plain((sign if call.exp > 0 else -sign) * (base - root), names, box)
    except (ValueError, OverflowError):  # the level is beyond the function's range
        pass
    return h


def distance(h: Expr, names: Sequence[str], box: Array, n: int) -> Expr:
    """``h`` over the mean of its slope here and on its own boundary, in half-widths. Exact for planes and balls.

    The names past the first ``n`` are parameters, along which no distance is measured.
    """
    x, half = symbols(names), np.ptp(box, axis=0) / 2 * (np.arange(len(names)) < n)
    radial = _radial(h, names, box, n) if n < len(names) else None
    h = h if radial is None else radial
    gradient = [sympy.S.Zero if h.has(Sign) else h.diff(name) * k for name, k in zip(x, half.tolist(), strict=True)]
    tape, points = translate([h, *gradient], x), draw_in(box, np.random.default_rng(0), 200)
    usual = _typical(tape(points)[:, 0])
    with np.errstate(all="ignore"):
        for _ in range(40):  # Newton's method, toward h = 0
            values = tape(points)
            step = values[:, :1] * values[:, 1:] / (values[:, 1:] ** 2).sum(axis=1, keepdims=True)
            points = np.clip(points - half * np.clip(np.nan_to_num(step), -0.5, 0.5), *box)
    arrived = np.abs(step).max(axis=1) < 1e-6
    slope = _typical(np.linalg.norm(values[arrived if arrived.any() else slice(None), 1:], axis=1)) or usual or 1.0
    if radial is not None or not sympy.Tuple(*gradient).free_symbols:
        return h / slope
    return 2 * h / (slope + sympy.sqrt(sum(part**2 for part in gradient) + (1e-3 * slope) ** 2))


def _radial(h: Expr, names: Sequence[str], box: Array, n: int) -> Expr | None:
    """``d**2 - r**2`` as ``d - r``, whose slope is the same for any radius, and which is quick to evaluate."""
    states = symbols(names[:n])
    offset, square = h.as_independent(*states, as_Add=True)
    if not square.is_polynomial(*states) or sympy.Poly(square, *states).total_degree() != 2:
        return None
    for sign in (1, -1):
        if enclose(translate([sign * square, -sign * offset], names), *box[:, None])[0].min() >= 0:
            return sign * (sympy.sqrt(sign * square) - sympy.sqrt(-sign * offset))
    return None


def _typical(values: Array) -> float:
    finite = np.abs(values[np.isfinite(values)])
    return float(np.median(finite)) if len(finite) else 0.0
