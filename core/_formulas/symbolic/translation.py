"""From sympy's expressions to a tape."""

import math
from collections.abc import Iterable

import sympy

from scbf.core._errors import ScbfError
from scbf.core._formulas.symbolic import functions
from scbf.core._formulas.symbolic.reader import parse, symbols
from scbf.core._formulas.syntax import Expr
from scbf.core._tape import tape as ops
from scbf.core._tape.writer import Value, Writer

_OPCODES = {
    sympy.sin: ops.SIN, sympy.cos: ops.COS, sympy.tan: ops.TAN, sympy.asin: ops.ASIN,
    sympy.acos: ops.ACOS, sympy.atan: ops.ATAN, sympy.atan2: ops.ATAN2, sympy.sinh: ops.SINH, sympy.cosh: ops.COSH,
    sympy.tanh: ops.TANH, functions.Exp: ops.EXP, sympy.log: ops.LOG,
    functions.Abs: ops.ABS, functions.Sign: ops.SIGN, functions.Max: ops.MAX,
}  # fmt: skip


def translate(expressions: Iterable[Expr | str], names: Iterable[Expr | str]) -> ops.Tape:
    """One tape for all the expressions or formulas, in the variables ``names``."""
    translator = _Translator(names := tuple(map(str, names)))
    nodes = (parse(e, names) if isinstance(e, str) else sympy.S.Zero + e for e in expressions)
    return translator.writer.finish([translator.write(node) for node in nodes])


class _Translator:
    def __init__(self, names: tuple[str, ...]) -> None:
        self.writer = Writer(len(names))
        self.known: dict[Expr, Value] = dict(zip(symbols(names), self.writer.variables, strict=True))

    def write(self, node: Expr) -> Value:
        if node not in self.known:
            self.known[node] = self.build(node)
        return self.known[node]

    def build(self, node: Expr) -> Value:
        if node.is_Atom:
            return self.writer.value(float(node) if node.is_extended_real else math.nan)
        if node.is_Pow:
            return self.power(self.write(node.base), node.exp)
        result, *others = map(self.write, node.args)
        if node.is_Add or node.is_Mul:
            for part in others:
                result = result + part if node.is_Add else result * part
            return result
        if node.func not in _OPCODES:
            raise ScbfError(f"Cannot evaluate {node.func} in a formula. Write it with the functions in the docs.")
        return self.writer.apply(_OPCODES[node.func], result, *others)

    def power(self, base: Value, exponent: Expr) -> Value:
        if not exponent.is_Rational or exponent.q > 2:
            return self.writer.apply(ops.POW, base, self.write(exponent))
        if exponent < 0:
            return self.writer.value(1.0) / self.power(base, -exponent)
        if exponent.q == 2:
            return self.power(self.writer.apply(ops.SQRT, base), 2 * exponent)
        if exponent == 1:
            return base
        half = self.power(base, exponent // 2)
        return half * half * base if exponent % 2 else half * half
