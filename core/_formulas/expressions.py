"""Parse a user's formula into sympy, through ``ast`` and a list of allowed nodes. The text is never run."""

import ast
import functools
import itertools
import math
import numbers
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import sympy

from scbf.core._errors import ScbfError, quote, unknown
from scbf.core._formulas.functions import FUNCTIONS
from scbf.core._support import checks, limits

Expr: TypeAlias = Any
"""A sympy expression. sympy ships no types."""
Keys = tuple[int | str, ...]
"""The way to one entry of an observation."""


def symbols(names: Sequence[str]) -> list[Expr]:
    return [sympy.Symbol(name) for name in names]


def as_text(value: object, what: str) -> str:
    """A formula given as text or as a number."""
    if isinstance(value, str):
        return " ".join(value.split())
    if isinstance(value, numbers.Real):
        return repr(checks.number(value, what))
    raise ScbfError(f"{what} must be a number or a formula in a string, got {quote(value)}.")


@functools.lru_cache(maxsize=4096)
def parse(text: str, names: tuple[str, ...]) -> Expr:
    """The expression that ``text`` spells, in the variables ``names``."""
    return _Reader(text, names).read(_tree(text))


def parse_constraint(text: str, names: tuple[str, ...]) -> list[Expr]:
    """The functions ``h`` that are at least 0 where the inequality, or chain of them, holds."""
    tree, reader = _tree(text), _Reader(text, names)
    if isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And):
        raise ScbfError(f"The constraint {quote(text)} has an 'and'. List its parts, as in ['z >= 10', 'v <= 30'].")
    if not isinstance(tree, ast.Compare) or not all(
        isinstance(op, ast.GtE | ast.Gt | ast.LtE | ast.Lt) for op in tree.ops
    ):
        raise ScbfError(f"The constraint {quote(text)} is not an inequality. Write it with >= or <=, as in 'z >= 10'.")
    sides = itertools.pairwise(reader.read(side) for side in (tree.left, *tree.comparators))
    return [a - b if isinstance(op, ast.GtE | ast.Gt) else b - a for op, (a, b) in zip(tree.ops, sides, strict=True)]


def split_affine(
    text: str, states: Sequence[str], inputs: Sequence[str], what: str, disturbances: Sequence[str] = ()
) -> list[Expr]:
    """``[f, g_1, ..., g_m]`` such that the formula is ``f + g_1 u_1 + ... + g_m u_m``. Disturbances' gains follow."""
    expression, us = parse(text, (*states, *inputs, *disturbances)), symbols((*inputs, *disturbances))
    gains = [expression.diff(u) if expression.has(u) else sympy.S.Zero for u in us]
    for d, gain in zip(us[len(inputs) :], gains[len(inputs) :], strict=True):
        if gain.has(*us):
            raise ScbfError(
                f"{what} is not affine in the disturbance {d}. It may enter only as e(x)*{d}, with no input or "
                f"disturbance in e. Otherwise make {d} a state, and its rate the disturbance."
            )
    for u, gain in zip(us, gains, strict=True):
        if gain.has(*us):
            raise ScbfError(
                f"{what} is not affine in the input {u}. Write it as f(x) + g(x)*{u}, "
                f"or make {u} a state and its rate the input."
            )
    return [expression.xreplace(dict.fromkeys(us, sympy.S.Zero)), *gains]


def entries(text: str) -> dict[str, Keys]:
    """The entries of an observation that a formula reads, such as ``obs[0]``, under the names to parse it with."""
    found, pending = {}, list[ast.AST]([_tree(text)])
    while pending:
        if (keys := _keys(node := pending.pop())) is not None:
            found[entry_name(keys)] = keys
        elif isinstance(node, ast.Subscript):
            raise ScbfError(
                f"In the formula {quote(text)}: only obs takes brackets, with whole numbers or quoted keys in them. "
                "Write it as in obs[0], obs[1, 2] or obs['speed'][0]."
            )
        else:
            pending += reversed(list(ast.iter_child_nodes(node)))
    return found


def entry_name(keys: Keys) -> str:
    return "obs" + "".join(f"[{key!a}]" for key in keys)


def _keys(node: ast.AST) -> Keys | None:
    """``obs[1, -2]`` and ``obs[1][-2]`` both give ``(1, -2)``. What is no entry of ``obs`` gives ``None``."""
    keys: list[int | str] = []
    while isinstance(node, ast.Subscript):
        for index in reversed(node.slice.elts) if isinstance(node.slice, ast.Tuple) else [node.slice]:
            match index:
                case ast.Constant(value=int() | str() as key) if not isinstance(key, bool):
                    keys.append(key)
                case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() as back)):
                    keys.append(-back)
                case _:
                    return None
        node = node.value
    return tuple(reversed(keys)) if isinstance(node, ast.Name) and node.id == "obs" else None


_SOURCE = "<scbf formula>"


def _tree(text: str) -> ast.expr:
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise ScbfError(f"The formula {quote(text)} is over {limits.EXPRESSION_CHARACTERS:,} characters. Shorten it.")
    if "#" in text:  # Python would drop the rest without a word
        raise ScbfError(f"The formula {quote(text)} holds '#'. Remove the comment.")
    plain = text.translate({0x2212: "-", 0x2013: "-", 0x2264: "<=", 0x2265: ">=", 0xD7: "*"}).strip()
    try:
        warnings.filterwarnings("ignore", module=_SOURCE)  # Python's remarks on a formula, and nobody else's warnings
        tree = ast.parse(plain, _SOURCE, mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise ScbfError(
            f"Cannot read the formula {quote(text)}: {getattr(error, 'msg', error)}. Write it as in '2*x**2 - sin(y)'."
        ) from None
    except (RecursionError, MemoryError):
        raise ScbfError(f"The formula {quote(text)} is too long or nests too deeply. Simplify it.") from None
    if sum(isinstance(node, ast.expr) for node in ast.walk(tree)) > limits.EXPRESSION_NODES:
        raise ScbfError(f"The formula {quote(text)} has over {limits.EXPRESSION_NODES:,} parts. Shorten it.")
    return tree


class _Reader:
    """Walks one syntax tree. Constants are folded in floats, so that sympy never meets a huge integer."""

    def __init__(self, text: str, names: tuple[str, ...]) -> None:
        self.text = text
        self.names = {unicodedata.normalize("NFKC", name): name for name in names}

    def fail(self, reason: str) -> ScbfError:
        return ScbfError(f"In the formula {quote(self.text)}: {reason}.")

    def read(self, node: ast.expr, depth: int = 0) -> Expr:
        if depth > limits.EXPRESSION_DEPTH:
            raise self.fail(f"it nests deeper than {limits.EXPRESSION_DEPTH} levels. Flatten it")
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
            case ast.Subscript() if (keys := _keys(node)) is not None and entry_name(keys) in self.names:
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
