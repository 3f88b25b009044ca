"""Read a formula's syntax tree into sympy, against a list of allowed nodes. The text is never run."""

import ast
import functools
import itertools
import math
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import sympy

from scbf.core._errors import ScbfError, quote, unknown
from scbf.core._formulas.symbolic.functions import FUNCTIONS
from scbf.core._formulas.syntax import Expr, entry_keys, entry_name, syntax_tree
from scbf.core._support import limits

_ABOVE, _BELOW = (ast.GtE, ast.Gt), (ast.LtE, ast.Lt)


def symbols(names: Sequence[str]) -> list[Expr]:
    return [sympy.Symbol(name) for name in names]


@functools.lru_cache(maxsize=4096)
def parse(text: str, names: tuple[str, ...]) -> Expr:
    """The expression that ``text`` spells, in the variables ``names``."""
    return _Reader(text, names).read(syntax_tree(text))


def parse_constraint(text: str, names: tuple[str, ...]) -> list[Expr]:
    """The functions ``h`` that are all at least 0 where the constraint holds."""
    return _Reader(text, names).margins(syntax_tree(text))


def slopes(
    text: str, states: Sequence[str], inputs: Sequence[str], what: str, disturbances: Sequence[str] = ()
) -> list[Expr]:
    """The formula's derivative in each input, and then in each disturbance, in which it must be affine."""
    expression, us = parse(text, (*states, *inputs, *disturbances)), symbols((*inputs, *disturbances))
    gains = [expression.diff(u) if expression.has(u) else sympy.S.Zero for u in us]
    for d, gain in zip(us[len(inputs) :], gains[len(inputs) :], strict=True):
        if gain.has(*us):
            raise ScbfError(
                f"{what} is not affine in the disturbance {d}. It may enter only as e(x)*{d}, with no input or "
                f"disturbance in e. Otherwise make {d} a state, and its rate the disturbance."
            )
    return gains


class _Reader:
    """Walks one syntax tree. Constants are folded in floats, so that sympy never meets a huge integer."""

    def __init__(self, text: str, names: tuple[str, ...]) -> None:
        self.text = text
        self.names = {unicodedata.normalize("NFKC", name): name for name in names}

    def fail(self, reason: str) -> ScbfError:
        return ScbfError(f"In the formula {quote(self.text)}: {reason}.")

    def margins(self, node: ast.expr, depth: int = 0) -> list[Expr]:
        """``a and b`` has the margins of both. ``a or b`` has one: the greater of each side's least."""
        self.check_depth(depth)
        match node:
            case ast.BoolOp(op=ast.And() | ast.Or() as op, values=parts):
                sides = [self.margins(part, depth + 1) for part in parts]
                if isinstance(op, ast.And):
                    return [h for side in sides for h in side]
                return [self.extreme("max", [self.extreme("min", side) for side in sides])]
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as bitwise, left=left, right=right):
                logical = ast.And() if isinstance(bitwise, ast.BitAnd) else ast.Or()
                return self.margins(ast.BoolOp(logical, [left, right]), depth)
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return [self.extreme("max", [-h for h in self.margins(operand, depth + 1)])]
            case ast.Compare(left=left, ops=ops, comparators=others) if all(type(op) in _ABOVE + _BELOW for op in ops):
                pairs = itertools.pairwise(self.read(side) for side in (left, *others))
                return [a - b if isinstance(op, _ABOVE) else b - a for op, (a, b) in zip(ops, pairs, strict=True)]
        raise ScbfError(
            f"The constraint {quote(self.text)} is not an inequality. Write it with >= or <=, as in 'z >= 10', "
            "and join several with 'and' or 'or'."
        )

    def extreme(self, name: str, parts: list[Expr]) -> Expr:
        """``max`` or ``min`` of any number, by halves, so that it nests little."""
        half = len(parts) // 2
        return (
            self.call(name, [self.extreme(name, parts[:half]), self.extreme(name, parts[half:])]) if half else parts[0]
        )

    def check_depth(self, depth: int) -> None:
        if depth > limits.EXPRESSION_DEPTH:
            raise self.fail(f"it nests deeper than {limits.EXPRESSION_DEPTH} levels. Flatten it")

    def read(self, node: ast.expr, depth: int = 0) -> Expr:
        self.check_depth(depth)
        result = self.build(node, lambda child: self.read(child, depth + 1))
        if not result.free_symbols:
            return self.fold(float, result)
        for factor in sympy.Mul.make_args(result):
            if factor.is_Pow and factor.exp.is_Number and abs(factor.exp) > limits.EXPONENT:
                raise self.fail(f"an exponent is beyond {limits.EXPONENT}. Use a smaller one")
            if factor.is_Number:
                self.fold(float, factor)
        return result

    def fold(self, function: Callable[..., Any], *arguments: Any) -> Expr:
        try:
            value = float(function(*map(float, arguments)))
        except (ArithmeticError, ValueError, TypeError):
            value = math.nan
        if not math.isfinite(value):
            raise self.fail("a constant is not a finite real number. Check its powers, roots and divisions")
        return sympy.Float(value) if value else sympy.S.Zero

    def build(self, node: ast.expr, read: Callable[[ast.expr], Expr]) -> Expr:
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return self.fold(float, value)
            case ast.Name(id=name) if name in self.names:
                return sympy.Symbol(self.names[name])
            case ast.Name(id="pi"):
                return sympy.Float(math.pi)
            case ast.Name(id=name):
                raise unknown("name", name, self.names.values(), f" in {quote(self.text)}")
            case ast.Subscript() if (keys := entry_keys(node)) is not None and entry_name(keys) in self.names:
                return sympy.Symbol(entry_name(keys))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
                return -read(operand) if isinstance(op, ast.USub) else read(operand)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return sympy.Add(*(-read(n) if minus else read(n) for n, minus in _chain(node, ast.Add, ast.Sub)))
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                parts = _chain(node, ast.Mult, ast.Div)
                return sympy.Mul(*(self.power(read(n), sympy.S.NegativeOne) if over else read(n) for n, over in parts))
            case ast.BinOp(op=ast.Pow(), left=left, right=right):
                return self.power(read(left), read(right))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                raise self.fail("'&' and '|' bind more tightly than a comparison. In a constraint, write 'and' or 'or'")
            case ast.BinOp(op=ast.BitXor()):
                raise self.fail("'^' is not a power here. Write '**'")
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self.call(name, [read(argument) for argument in arguments])
        raise self.fail("only numbers, names, + - * / ** and calls such as sin(x) are allowed")

    def power(self, base: Expr, exponent: Expr) -> Expr:
        if not exponent.is_Number:
            return FUNCTIONS["exp"].symbolic(exponent * self.call("log", [base]))
        if base.is_Number:
            return self.fold(math.pow, base, exponent)
        if abs(value := float(exponent)) > limits.EXPONENT:
            raise self.fail(f"an exponent is beyond {limits.EXPONENT}. Use a smaller one")
        return base ** (sympy.Rational(int(2 * value), 2) if (2 * value).is_integer() else exponent)

    def call(self, name: str, arguments: list[Expr]) -> Expr:
        if name not in FUNCTIONS:
            raise unknown("function", name, FUNCTIONS, f" in {quote(self.text)}")
        function = FUNCTIONS[name]
        if len(arguments) != function.arguments:
            raise self.fail(f"{name} takes {function.arguments} argument(s), got {len(arguments)}")
        if all(argument.is_Number for argument in arguments):
            return self.fold(function.numeric, *arguments)
        return function.symbolic(*arguments)


def _chain(node: ast.expr, direct: type, inverse: type) -> list[tuple[ast.expr, bool]]:
    """The operands of ``a + b - c`` or ``a * b / c``, each with whether it is inverted. A long sum is not deep."""
    parts = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, direct | inverse):
        parts.append((node.right, isinstance(node.op, inverse)))
        node = node.left
    return [(node, False), *reversed(parts)]
