"""A tape as the body of a C function: as expressions, or if it is very long, as a table of steps."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array, Indices, Tape, Writer
from scbf.core._internal import opcodes as op
from .text import literal

CALLS = {
    op.POW: "powf", op.SQRT: "sqrtf", op.SIN: "sinf", op.COS: "cosf", op.TAN: "tanf", op.ASIN: "asinf",
    op.ACOS: "acosf", op.ATAN: "atanf", op.ATAN2: "atan2f", op.SINH: "sinhf", op.COSH: "coshf", op.TANH: "tanhf",
    op.EXP: "expf", op.LOG: "logf", op.ABS: "fabsf", op.SIGN: "sign_of", op.MAX: "maximum",
}  # fmt: skip
_BINARY = op.POW, op.ATAN2, op.MAX
_SUM, _PRODUCT, _ATOM = range(3)
_LONGEST = 46
"""Characters of an expression that may be part of another, so that any two fit on a line."""


class _Expression(NamedTuple):
    """Its sign is kept apart, so that a tape's ``a + -1*b`` reads ``a - b``. That changes no rounding."""

    size: str
    binding: int = _ATOM
    negative: bool = False

    def __str__(self) -> str:
        return f"-{self.within(_PRODUCT)}" if self.negative else self.size

    def within(self, binding: int) -> str:
        return self.size if self.binding >= binding else f"({self.size})"


def folded(tape: Tape, variables: int) -> Tape:
    """Without the steps that no output needs, and with those that read no variable done now, in double precision."""
    everything = tape._replace(outputs=np.arange(len(tape.registers)))
    varies, writer = np.asarray(everything.reads(variables).any(axis=1)), Writer(variables)
    constants = Tape(tape.steps[varies[tape.steps[:, 3]]], everything(np.zeros(variables)), tape.outputs)
    return writer.finish(writer.inline(constants, writer.variables))


def statements(tape: Tape, variables: Sequence[str]) -> list[str]:
    """They set ``out``. A value that is used more than once gets a name."""
    steps, outputs, lines = tape.steps.tolist(), tape.outputs.tolist(), list[str]()
    uses = collections.Counter(outputs)
    for opcode, left, right, _ in steps:
        uses.update([left] if opcode in CALLS and opcode not in _BINARY else [left, right])
    known = [_Expression(literal(abs(value)), negative=value < 0) for value in tape.registers.tolist()]
    known[: len(variables)] = map(_Expression, variables)
    for opcode, left, right, result in steps:
        known[result] = value = _applied(opcode, known[left], known[right])
        if (uses[result] > 1 and (value.binding < _ATOM or "(" in value.size)) or len(value.size) > _LONGEST:
            known[result] = _Expression(f"t{len(lines)}", negative=value.negative)
            lines.append(f"const float t{len(lines)} = {value.size};")
    return lines + [f"out[{k}] = {known[register]};" for k, register in enumerate(outputs)]


def _applied(opcode: int, a: _Expression, b: _Expression) -> _Expression:
    if opcode in CALLS:
        return _Expression(f"{CALLS[opcode]}({a}, {b})" if opcode in _BINARY else f"{CALLS[opcode]}({a})")
    if opcode == op.ADD:
        a, b = (b, a) if a.negative and not b.negative else (a, b)
        return _Expression(
            f"{a.size} {'+' if a.negative == b.negative else '-'} {b.within(_PRODUCT)}", _SUM, a.negative
        )
    negative = a.negative != b.negative
    if opcode == op.MUL and literal(1.0) in (a.size, b.size):
        return (b if a.size == literal(1.0) else a)._replace(negative=negative)
    return _Expression(f"{a.within(_PRODUCT)} {'*' if opcode == op.MUL else '/'} {b.within(_ATOM)}", _PRODUCT, negative)


def interpreted(name: str, tape: Tape, variables: Sequence[str]) -> tuple[list[str], Indices, Array]:
    """Statements that loop over two arrays, which ``name_steps()`` and ``name_constants()`` must give.

    A step is an operation, two operands and a result. An operand below 0 is a constant, and any other a register. A
    register is used again once its value is no longer needed.
    """
    steps, outputs, count = tape.steps.tolist(), tape.outputs.tolist(), len(variables)
    last = {register: k for k, step in enumerate(steps) for register in step[1:3]} | dict.fromkeys(outputs, len(steps))
    constants = np.setdiff1d(np.arange(count, len(tape.registers)), tape.steps[:, 3])
    places = {i: i for i in range(count)} | {register: -1 - k for k, register in enumerate(constants.tolist())}
    rows, free = [], list[int]()
    for k, (opcode, left, right, result) in enumerate(steps):
        free += [places[operand] for operand in {left, right} if last[operand] == k and places[operand] >= 0]
        places[result], count = (free.pop(), count) if free else (count, count + 1)
        rows.append([opcode, places[left], places[right], places[result]])
    a, b = _Expression("a"), _Expression("b")
    results = [f"r[{places[i]}]" if places[i] >= 0 else literal(tape.registers[i]) for i in outputs]
    lines = [
        f"const int32_t *step = {name}_steps();",
        f"float r[{count}];",
        *(f"r[{i}] = {variable};" for i, variable in enumerate(variables)),
        f"for (int32_t k = 0; k < {len(steps)}; k++, step += 4) {{",
        f"    const float a = step[1] < 0 ? {name}_constants()[-1 - step[1]] : r[step[1]];",
        f"    const float b = step[2] < 0 ? {name}_constants()[-1 - step[2]] : r[step[2]];",
        "    switch (step[0]) {",
        *(f"    case {k}: r[step[3]] = {_applied(k, a, b)}; break;" for k in np.unique(tape.steps[:, 0]).tolist()),
        "    }",
        "}",
        *(f"out[{k}] = {result};" for k, result in enumerate(results)),
    ]
    return lines, np.array(rows), np.r_[tape.registers[constants], 0.0]
