"""A tape: a list of arithmetic steps that one generic kernel runs.

A tape is plain arrays, so it can be stored, and no code is ever generated from a user's text.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from scbf.core._errors import ScbfError
from scbf.core._support import checks
from scbf.core._support.checks import Array, Flags, Indices
from scbf.core._support.jit import helper, kernel

ADD, MUL, DIV, POW, SQRT, SIN, COS, TAN, ASIN, ACOS, ATAN, ATAN2, SINH, COSH, TANH, EXP, LOG, ABS, SIGN, MAX = range(20)

_UFUNCS = (
    "add", "multiply", "divide", "power", "sqrt", "sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2",
    "sinh", "cosh", "tanh", "exp", "log", "abs", "sign", "maximum",
)  # fmt: skip
_BINARY = ADD, MUL, DIV, POW, ATAN2, MAX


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

    def reads(self, variables: int) -> Flags:
        """Which variables each output depends on, shape (outputs, variables)."""
        return self._dependence(variables)[self.outputs]

    def split(self, first: int, variables: int) -> tuple[Indices, Indices]:
        """The steps that depend on no variable from ``first`` on, and the others."""
        late = self._dependence(variables)[self.steps[:, 3], first:].any(axis=1)
        return self.steps[~late], self.steps[late]

    def _dependence(self, variables: int) -> Flags:
        reads = np.eye(len(self.registers), variables, dtype=bool)
        for _, left, right, result in self.steps.tolist():
            reads[result] = reads[left] | reads[right]
        return reads

    def zeros(self, variables: int) -> Flags:
        """Which outputs are the constant 0."""
        computed = (self.outputs < variables) | np.isin(self.outputs, self.steps[:, 3])
        zeros: Flags = ~computed & (self.registers[self.outputs] == 0)
        return zeros

    def run_in(self, xp: Any, columns: Sequence[Any]) -> Any:
        """Run in an array library such as ``jax.numpy``, from columns of shape (batch,) to shape (outputs, batch)."""
        registers = [*columns, *self.registers[len(columns) :].tolist()]
        for opcode, left, right, result in self.steps.tolist():
            operands = (registers[left], registers[right]) if opcode in _BINARY else (registers[left],)
            registers[result] = getattr(xp, _UFUNCS[opcode])(*operands)
        like = columns[0]
        return xp.stack([xp.broadcast_to(xp.asarray(registers[i], like.dtype), like.shape) for i in self.outputs])

    def to_arrays(self, name: str) -> dict[str, Any]:
        return {f"{name}_{part}": array for part, array in self._asdict().items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], name: str, variables: int, count: int | None = None) -> "Tape":
        """Of ``count`` outputs. Kernels check no index, and stored arrays may be damaged, so each is checked here."""
        steps, registers, outputs = (arrays[f"{name}_{part}"] for part in cls._fields)
        registers = checks.floats(registers, "A tape")
        shaped = registers.ndim == outputs.ndim == 1 and steps.shape[1:] == (4,) and count in (None, len(outputs))
        if shaped and steps.dtype.kind == outputs.dtype.kind == "i":
            places, opcodes = np.r_[steps[:, 1:].ravel(), outputs, variables - 1], steps[:, 0]
            if 0 <= places.min() <= places.max() < len(registers) and np.all((opcodes >= 0) & (opcodes <= MAX)):
                return cls(np.array(steps, np.int64, order="C"), registers, outputs.astype(np.int64))
        raise ScbfError("Its formulas are damaged. Build it again.")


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
