"""Rewrite tapes as ``f(x) + sum_c g_c(x) phi_c(x, u) + e(x) d``, with few *channels* ``phi``.

Whatever can be is moved into the gains, so that a channel reads the state only where it must, as ``cos(a + u)`` does.
"""

from collections.abc import Sequence

from scbf.core._errors import ScbfError
from scbf.core._tape.tape import ADD, DIV, MUL, Tape
from scbf.core._tape.writer import Value, Writer

Form = dict[Value, Value]
"""A sum: the gain of each channel. The constant 1 stands for the part that reads no input."""
_MOST_PRODUCTS = 4
"""A product of sums that would multiply out to more channels is one channel."""


def lift(tapes: Sequence[Tape], n: int, m: int, k: int) -> tuple[Tape, list[Tape]]:
    """The channels of tapes in n states, m inputs and k disturbances, and for each tape its outputs' ``f, g, e``."""
    lifter = _Lifter(n, n + m + k)
    writer, forms = lifter.writer, [lifter.forms(tape) for tape in tapes]
    inputs, disturbances = writer.variables[n : n + m], writer.variables[n + m :]
    used = {channel for outputs in forms for form in outputs for channel in form} - {lifter.one, *disturbances}
    channels = inputs if used <= set(inputs) else sorted(used, key=lambda channel: channel.register)
    if (phi := writer.finish(channels)).reads(n + m + k)[:, n + m :].any():
        raise ScbfError("A term of the model is not affine in a disturbance. It may enter only as e(x)*d.")
    columns = lifter.one, *channels, *disturbances
    gains = (writer.finish([form.get(column, 0.0) for form in outputs for column in columns]) for outputs in forms)
    return _in_first(phi, n + m), [_in_first(tape, n) for tape in gains]


class _Lifter:
    """Follows a tape's steps, and keeps each register both as a whole and as a form."""

    def __init__(self, states: int, variables: int) -> None:
        self.writer = Writer(variables)
        self.one = self.writer.value(1.0)
        self.of_inputs = set(self.writer.variables[states:])
        """The values that read an input or a disturbance."""
        self.of_states = set(self.writer.variables[:states])

    def forms(self, tape: Tape) -> list[Form]:
        variables = self.writer.variables
        whole = [*variables, *map(self.writer.value, tape.registers[len(variables) :].tolist())]
        forms = [self.atom(value) for value in whole]
        for opcode, left, right, result in tape.steps.tolist():
            whole[result] = value = self.apply(opcode, whole[left], whole[right])
            form = self.combine(opcode, forms[left], forms[right]) if value in self.of_inputs else None
            forms[result] = form or self.atom(value)
        return [forms[i] for i in tape.outputs]

    def apply(self, opcode: int, a: Value, b: Value) -> Value:
        value = self.writer.apply(opcode, a, b)
        for readers in (self.of_inputs, self.of_states):
            if (a in readers or b in readers) and value != self.writer.value(0.0):
                readers.add(value)
        return value

    def atom(self, value: Value) -> Form:
        return {value: self.one} if value in self.of_inputs else {self.one: value}

    def combine(self, opcode: int, a: Form, b: Form) -> Form | None:
        """``None`` if the result is a new channel."""
        if opcode == ADD:
            return self.total([*a.items(), *b.items()])
        if opcode == DIV and b.keys() == {self.one}:
            return {channel: self.apply(DIV, gain, b[self.one]) for channel, gain in a.items()}
        if opcode == MUL and ({self.one} in (a.keys(), b.keys()) or self.worth_expanding(a, b)):
            return self.total([(self.product(p, q), self.apply(MUL, a[p], b[q])) for p in a for q in b])
        return None

    def worth_expanding(self, a: Form, b: Form) -> bool:
        """Whether that takes the state out of a channel, or only a factor, at the price of few more."""
        size = len(a) * len(b)
        return size == 1 or (size <= _MOST_PRODUCTS and not self.of_states.isdisjoint([*a.values(), *b.values()]))

    def product(self, p: Value, q: Value) -> Value:
        return self.apply(MUL, *sorted((p, q), key=lambda channel: channel.register))

    def total(self, parts: list[tuple[Value, Value]]) -> Form:
        form: Form = {}
        for channel, gain in parts:
            form[channel] = self.apply(ADD, form[channel], gain) if channel in form else gain
        return form


def _in_first(tape: Tape, variables: int) -> Tape:
    """A tape that reads only its first variables, without the others."""
    writer = Writer(variables)
    return writer.finish(writer.inline(tape, writer.variables))
