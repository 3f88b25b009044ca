"""Write a tape by doing arithmetic on its variables, and on the outputs of other tapes."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from scbf.core._tape.tape import ABS, ADD, DIV, MAX, MUL, Tape


@dataclasses.dataclass(frozen=True)
class Value:
    """A register of a tape that is being written."""

    writer: "Writer"
    register: int

    def __add__(self, other: "Value | float") -> "Value":
        return self.writer.apply(ADD, self, other)

    def __mul__(self, other: "Value | float") -> "Value":
        return self.writer.apply(MUL, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: "Value | float") -> "Value":
        return self.writer.apply(DIV, self, other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self + -1 * other

    def __abs__(self) -> "Value":
        return self.writer.apply(ABS, self)

    def clip(self, low: float, high: float) -> "Value":
        """An infinite end costs nothing."""
        above = self.writer.apply(MAX, self, low) if low > -np.inf else self
        return -1 * self.writer.apply(MAX, -1 * above, -high) if high < np.inf else above


class Writer:
    """What outputs share is computed once, and what none needs is left out.

    Example:
        >>> writer = Writer(2)
        >>> x, y = writer.variables
        >>> writer.finish([x * y + 1])(np.array([2.0, 3.0])).tolist()
        [7.0]
    """

    def __init__(self, variables: int) -> None:
        self.variables = [Value(self, i) for i in range(variables)]
        self._registers = [0.0] * variables
        self._constants: dict[float, int] = {}
        self._steps: dict[tuple[int, int, int], int] = {}

    def value(self, number: Value | float) -> Value:
        if isinstance(number, Value):
            return number
        if number not in self._constants:
            self._constants[number] = len(self._registers)
            self._registers.append(float(number))
        return Value(self, self._constants[number])

    def apply(self, opcode: int, left: Value | float, right: Value | float | None = None) -> Value:
        """A function of one argument leaves out ``right``."""
        a, b = self.value(left), self.value(left if right is None else right)
        for one, other in ((a, b), (b, a)) if opcode in (ADD, MUL) else ():
            if opcode == MUL and one.register == self._constants.get(0.0):
                return one
            if one.register == self._constants.get(0.0 if opcode == ADD else 1.0):
                return other
        if (step := (opcode, a.register, b.register)) not in self._steps:
            self._steps[step] = len(self._registers)
            self._registers.append(0.0)
        return Value(self, self._steps[step])

    def inline(self, tape: Tape, arguments: Sequence[Value | float]) -> list[Value]:
        """The outputs of another tape. Its variables past the ``arguments`` keep the values that they are bound to."""
        registers = [*arguments, *tape.registers[len(arguments) :].tolist()]
        for opcode, left, right, result in tape.steps.tolist():
            registers[result] = self.apply(opcode, registers[left], registers[right])
        return [self.value(registers[i]) for i in tape.outputs]

    def table(self, tape: Tape, rows: int) -> Any:
        """The outputs of a tape of the first variables, as an array on which NumPy's arithmetic works."""
        outputs = self.inline(tape, self.variables[:rows])
        return np.array(outputs, dtype=object).reshape(rows, len(outputs) // rows)

    def finish(self, outputs: Iterable[Value | float]) -> Tape:
        results = np.array([self.value(output).register for output in outputs], dtype=np.int64)
        needed, kept = {*range(len(self.variables)), *results.tolist()}, []
        for (opcode, left, right), result in reversed(self._steps.items()):
            if result in needed:
                needed.update((left, right))
                kept.append((opcode, left, right, result))
        used, steps = sorted(needed), np.array(kept[::-1], dtype=np.int64).reshape(-1, 4)
        steps[:, 1:] = np.searchsorted(used, steps[:, 1:])
        return Tape(steps, np.array(self._registers)[used], np.searchsorted(used, results).astype(np.int64))
