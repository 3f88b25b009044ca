"""Compile expressions to a tape: a list of arithmetic steps that one generic kernel runs.

A tape is plain arrays, so it pickles, and no code is ever generated from a user's text.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from scbf.core._errors import ScbfError
from scbf.core._formulas import functions
from scbf.core._formulas.expressions import Expr, parse, symbols
from scbf.core._support import checks
from scbf.core._support.checks import Array, Indices
from scbf.core._support.jit import helper, kernel

ADD, MUL, DIV, POW, SQRT, SIN, COS, TAN, ASIN, ACOS, ATAN, ATAN2, SINH, COSH, TANH, EXP, LOG, ABS, SIGN, MAX = range(20)

_OPCODES = {
    sympy.sin: SIN, sympy.cos: COS, sympy.tan: TAN, sympy.asin: ASIN, sympy.acos: ACOS, sympy.atan: ATAN,
    sympy.atan2: ATAN2, sympy.sinh: SINH, sympy.cosh: COSH, sympy.tanh: TANH, functions.Exp: EXP,
    sympy.log: LOG, functions.Abs: ABS, functions.Sign: SIGN, functions.Max: MAX,
}  # fmt: skip


class Tape(NamedTuple):
    """Registers hold the variables first, then constants and results."""

    steps: Indices
    """Rows of (opcode, left register, right register, result register)."""
    registers: Array
    outputs: Indices

    def __call__(self, values: Array) -> Array:
        """Evaluate at ``values`` of shape (..., variables). Returns shape (..., outputs)."""
        flat = np.require(values.reshape(-1, values.shape[-1]), np.float64, ["C", "W"])
        result = np.empty((len(flat), len(self.outputs)))
        _evaluate(self.steps, self.registers, self.outputs, flat, result)
        return result.reshape(*values.shape[:-1], len(self.outputs))

    def bind(self, first: int, values: Array) -> "Tape":
        """Fix the variables from index ``first`` on, which callers then leave out."""
        registers = self.registers.copy()
        registers[first : first + len(values)] = values
        return self._replace(registers=registers)


def compile_tape(expressions: Iterable[Expr | str], names: Iterable[Expr | str]) -> Tape:
    """One tape for all the expressions or formulas. What they share is computed once."""
    writer = _Writer(symbols(names := tuple(map(str, names))))
    outputs = [writer.write(parse(e, names) if isinstance(e, str) else sympy.S.Zero + e) for e in expressions]
    return Tape(
        np.array(writer.steps, dtype=np.int64).reshape(-1, 4),
        np.array(writer.registers),
        np.array(outputs, dtype=np.int64),
    )


def restore_tape(steps: Any, registers: Any, outputs: Any, variables: int) -> Tape:
    """From stored arrays, which may have been damaged."""
    registers = checks.floats(registers, "A tape")
    if (
        registers.ndim == outputs.ndim == 1
        and steps.shape[1:] == (4,)
        and steps.dtype.kind == outputs.dtype.kind == "i"
    ):
        places = np.r_[steps[:, 1:].ravel(), outputs, variables - 1]
        if 0 <= places.min() <= places.max() < len(registers) and np.all((steps[:, 0] >= 0) & (steps[:, 0] <= MAX)):
            return Tape(np.array(steps, np.int64, order="C"), registers, outputs.astype(np.int64))
    raise ScbfError("Its formulas are damaged. Build it again.")


class _Writer:
    def __init__(self, variables: Sequence[Expr]) -> None:
        self.steps: list[tuple[int, int, int, int]] = []
        self.registers = [0.0] * len(variables)
        self.known: dict[object, int] = {variable: i for i, variable in enumerate(variables)}

    def constant(self, value: float) -> int:
        if (key := ("constant", value)) not in self.known:
            self.known[key] = len(self.registers)
            self.registers.append(value)
        return self.known[key]

    def step(self, opcode: int, left: int, right: int) -> int:
        if (key := (opcode, left, right)) not in self.known:
            self.known[key] = len(self.registers)
            self.steps.append((*key, len(self.registers)))
            self.registers.append(0.0)
        return self.known[key]

    def write(self, node: Expr) -> int:
        if node not in self.known:
            self.known[node] = self.translate(node)
        return self.known[node]

    def translate(self, node: Expr) -> int:
        if node.is_Atom:
            return self.constant(float(node) if node.is_extended_real else math.nan)
        if node.is_Pow:
            return self.power(self.write(node.base), node.exp)
        if node.is_Add or node.is_Mul:
            parts = [self.write(a) for a in node.args if not (node.is_Mul and a.is_Number and float(a) == 1)]
            result = parts[0]
            for part in parts[1:]:
                result = self.step(ADD if node.is_Add else MUL, result, part)
            return result
        if node.func not in _OPCODES:
            raise ScbfError(f"Cannot evaluate {node.func} in a formula. Write it with the functions in the docs.")
        return self.step(_OPCODES[node.func], self.write(node.args[0]), self.write(node.args[-1]))

    def power(self, base: int, exponent: Expr) -> int:
        if not exponent.is_Rational or exponent.q > 2:
            return self.step(POW, base, self.write(exponent))
        if exponent < 0:
            return self.step(DIV, self.constant(1.0), self.power(base, -exponent))
        if exponent.q == 2:
            return self.power(self.step(SQRT, base, base), 2 * exponent)
        if exponent == 1:
            return base
        half = self.power(base, exponent // 2)
        square = self.step(MUL, half, half)
        return self.step(MUL, square, base) if exponent % 2 else square


@helper
def run(steps: Indices, registers: Array) -> None:
    """Run a tape whose variables are already in ``registers``."""
    for i in range(steps.shape[0]):
        # Unsigned indices spare the test for a negative one.
        opcode, a, b = steps[i, 0], registers[np.uint64(steps[i, 1])], registers[np.uint64(steps[i, 2])]
        if opcode == MUL:
            result = a * b
        elif opcode == ADD:
            result = a + b
        else:
            result = _apply(opcode, a, b)
        registers[np.uint64(steps[i, 3])] = result


@helper
def run_block(steps: Indices, registers: Array, lanes: int) -> None:
    """Run a tape on many points at once, so that the cost of reading a step is shared and the arithmetic is SIMD.

    ``registers`` has a row for each register, of which the first ``lanes`` columns are in use.
    """
    for i in range(steps.shape[0]):
        opcode, a, b, to = steps[i, 0], np.uint64(steps[i, 1]), np.uint64(steps[i, 2]), np.uint64(steps[i, 3])
        if opcode == MUL:
            for k in range(np.uint64(lanes)):
                registers[to, k] = registers[a, k] * registers[b, k]
        elif opcode == ADD:
            for k in range(np.uint64(lanes)):
                registers[to, k] = registers[a, k] + registers[b, k]
        else:
            for k in range(np.uint64(lanes)):
                registers[to, k] = _apply(opcode, registers[a, k], registers[b, k])


@helper
def _apply(opcode: int, a: float, b: float) -> float:
    if opcode == DIV:
        return a / b
    if opcode == SQRT:
        return math.sqrt(a)
    if opcode == SIN:
        return math.sin(a)
    if opcode == COS:
        return math.cos(a)
    if opcode == TAN:
        return math.tan(a)
    if opcode == ASIN:
        return math.asin(a)
    if opcode == ACOS:
        return math.acos(a)
    if opcode == ATAN:
        return math.atan(a)
    if opcode == ATAN2:
        return math.atan2(a, b)
    if opcode == SINH:
        return math.sinh(a)
    if opcode == COSH:
        return math.cosh(a)
    if opcode == TANH:
        return math.tanh(a)
    if opcode == EXP:
        return math.exp(a)
    if opcode == LOG:
        return math.log(a)
    if opcode == ABS:
        return abs(a)
    if opcode == SIGN:
        return 1.0 if a > 0 else -1.0 if a < 0 else a
    if opcode == MAX:
        return a if a > b or a != a else b
    return math.pow(a, b)


@kernel
def _evaluate(steps: Indices, initial: Array, outputs: Indices, values: Array, result: Array) -> None:
    registers = initial.copy()
    for row in range(values.shape[0]):
        for i in range(values.shape[1]):
            registers[i] = values[row, i]
        run(steps, registers)
        for i in range(len(outputs)):
            result[row, i] = registers[outputs[i]]
