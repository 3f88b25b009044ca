"""Differentiate a tape. In single precision, differences are too coarse, and too wide to step over a jump."""

import numpy as np

from scbf.core._internal import Tape, Value, Writer
from scbf.core._internal import opcodes as op


def jacobian(writer: Writer, tape: Tape, given: int, by: int) -> list[Value]:
    """Each output's slope in each of the first ``by`` variables, row after row. It reads ``given`` of the writer's."""
    everything = tape._replace(outputs=np.arange(len(tape.registers)))
    values, zero, columns = writer.inline(everything, writer.variables[:given]), writer.value(0.0), []
    steps = tape.steps.tolist()
    partials = [_partials(opcode, values[left], values[right], values[result]) for opcode, left, right, result in steps]
    for variable in range(by):
        slopes = [writer.value(1.0) if i == variable else zero for i in range(len(values))]
        for (_, left, right, result), (by_left, by_right) in zip(steps, partials, strict=True):
            slopes[result] = slopes[left] * by_left + slopes[right] * by_right
        columns.append([slopes[output] for output in tape.outputs])
    return [slope for row in zip(*columns, strict=True) for slope in row]


def _partials(opcode: int, a: Value, b: Value, result: Value) -> tuple[Value | float, Value | float]:
    apply, one = a.writer.apply, a.writer.value(1.0)
    match opcode:
        case op.ADD:
            return 1.0, 1.0
        case op.MUL:
            return b, a
        case op.DIV:
            return one / b, -1 * result / b
        case op.POW:
            return b * apply(op.POW, a, b - 1), result * apply(op.LOG, a)
        case op.ATAN2:
            return b / (a * a + b * b), -1 * a / (a * a + b * b)
        case op.MAX:
            first = 0.5 + 0.5 * apply(op.SIGN, a - b)
            return first, one - first
        case op.SQRT:
            return 0.5 * one / result, 0.0
        case op.SIN:
            return apply(op.COS, a), 0.0
        case op.COS:
            return -1 * apply(op.SIN, a), 0.0
        case op.TAN:
            return 1 + result * result, 0.0
        case op.ASIN | op.ACOS:
            return (1 if opcode == op.ASIN else -1) * one / apply(op.SQRT, one - a * a), 0.0
        case op.ATAN:
            return one / (1 + a * a), 0.0
        case op.SINH | op.COSH:
            return apply(op.COSH if opcode == op.SINH else op.SINH, a), 0.0
        case op.TANH:
            return one - result * result, 0.0
        case op.EXP:
            return result, 0.0
        case op.LOG:
            return one / a, 0.0
        case op.ABS:
            return apply(op.SIGN, a), 0.0
        case op.SIGN:
            return 0.0, 0.0
    raise NotImplementedError(f"opcode {opcode}")
