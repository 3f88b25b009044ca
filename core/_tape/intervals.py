"""Interval arithmetic on a tape: bounds that hold over a whole box, where samples could miss a narrow feature."""

import numpy as np

from scbf.core._support.checks import Array, Flags
from scbf.core._tape import tape as ops

Interval = tuple[Array, Array]
_RISING = {
    ops.SQRT: np.sqrt, ops.ASIN: np.arcsin, ops.ATAN: np.arctan, ops.SINH: np.sinh, ops.TANH: np.tanh,
    ops.EXP: np.exp, ops.LOG: np.log, ops.SIGN: np.sign,
}  # fmt: skip


def enclose(tape: ops.Tape, low: Array, high: Array) -> Interval:
    """Bounds on each output, shape (boxes, outputs), over boxes whose corners have the shape (boxes, variables).

    They hold up to rounding, and tighten as a box shrinks. Where an output may be undefined they are infinite.
    """
    ends = [(value, value) for value in tape.registers[:, None]]
    ends[: low.shape[1]] = zip(low.T, high.T, strict=True)
    with np.errstate(all="ignore"):
        for opcode, left, right, result in tape.steps.tolist():
            square = opcode == ops.MUL and left == right
            ends[result] = _square(ends[left]) if square else _apply(opcode, ends[left], ends[right])
    least, most = (np.stack([np.broadcast_to(ends[i][k], len(low)) for i in tape.outputs], axis=1) for k in (0, 1))
    unknown = np.isnan(least) | np.isnan(most)
    return np.where(unknown, -np.inf, least), np.where(unknown, np.inf, most)


def _apply(opcode: int, a: Interval, b: Interval) -> Interval:
    (low, high), (other_low, other_high) = a, b
    match opcode:
        case ops.ADD:
            return low + other_low, high + other_high
        case ops.MUL:
            return _hull(low * other_low, low * other_high, high * other_low, high * other_high)
        case ops.DIV:
            pole = (other_low < 0) & (other_high > 0)
            inverse = np.where(pole | (other_high == 0), -np.inf, 1 / other_high)
            return _apply(ops.MUL, a, (inverse, np.where(pole | (other_low == 0), np.inf, 1 / other_low)))
        case ops.POW:
            return _hull(low**other_low, low**other_high, high**other_low, high**other_high)
        case ops.MAX:
            return np.maximum(low, other_low), np.maximum(high, other_high)
        case ops.ABS:
            return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)
        case ops.COSH:
            least, most = _apply(ops.ABS, a, a)
            return np.cosh(least), np.cosh(most)
        case ops.ACOS:
            return np.arccos(high), np.arccos(low)
        case ops.SIN:
            return _apply(ops.COS, (low - np.pi / 2, high - np.pi / 2), b)
        case ops.COS:
            least, most = _hull(np.cos(low), np.cos(high))
            return np.where(_meets(a, np.pi, 2 * np.pi), -1.0, least), np.where(_meets(a, 0, 2 * np.pi), 1.0, most)
        case ops.TAN:
            pole = _meets(a, np.pi / 2, np.pi)
            return np.where(pole, -np.inf, np.tan(low)), np.where(pole, np.inf, np.tan(high))
        case ops.ATAN2:
            least, most = _hull(*(np.arctan2(y, x) for y in a for x in b))
            cut = (low <= 0) & (high >= 0) & (other_low <= 0)
            return np.where(cut, -np.pi, least), np.where(cut, np.pi, most)
    return _RISING[opcode](low), _RISING[opcode](high)


def _square(a: Interval) -> Interval:
    least, most = _apply(ops.ABS, a, a)
    return least**2, most**2


def _hull(*values: Array) -> Interval:
    return np.minimum.reduce(values), np.maximum.reduce(values)


def _meets(a: Interval, phase: float, period: float) -> Flags:
    """Whether an interval holds ``phase`` plus a whole number of periods."""
    meets: Flags = np.floor((a[1] - phase) / period) >= np.ceil((a[0] - phase) / period)
    return meets
