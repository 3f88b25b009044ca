"""The functions that an expression may call.

sympy's own ``Abs``, ``sign`` and ``Max`` reason about complex numbers and are slow to build, so the real ones
are defined here. Differentiating a jump gives a ``Kink``, which the generator turns into an error.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import sympy


class Kink(sympy.Function):  # type: ignore[misc]
    """The derivative of ``sign``, which does not exist at zero."""

    def fdiff(self, argindex: int = 1) -> Any:
        return self


class Sign(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Any:
        return Kink(self.args[0])


class Abs(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Any:
        return Sign(self.args[0])


class Max(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Any:
        return (1 + Sign(self.args[argindex - 1] - self.args[2 - argindex])) / 2


class Exp(sympy.Function):  # type: ignore[misc]
    """sympy's own splits ``exp(x - 1000.0)`` into factors that no float can hold."""

    def fdiff(self, argindex: int = 1) -> Any:
        return self


class Function(NamedTuple):
    arguments: int
    numeric: Callable[..., float]
    symbolic: Callable[..., Any]


def _unevaluated(function: Any) -> Callable[..., Any]:
    """sympy's automatic rewriting can take exponential time in the nesting, and nothing here needs it."""
    return lambda *arguments: function(*arguments, evaluate=False)


FUNCTIONS = {
    "sin": Function(1, math.sin, _unevaluated(sympy.sin)),
    "cos": Function(1, math.cos, _unevaluated(sympy.cos)),
    "tan": Function(1, math.tan, _unevaluated(sympy.tan)),
    "asin": Function(1, math.asin, _unevaluated(sympy.asin)),
    "acos": Function(1, math.acos, _unevaluated(sympy.acos)),
    "atan": Function(1, math.atan, _unevaluated(sympy.atan)),
    "atan2": Function(2, math.atan2, _unevaluated(sympy.atan2)),
    "sinh": Function(1, math.sinh, _unevaluated(sympy.sinh)),
    "cosh": Function(1, math.cosh, _unevaluated(sympy.cosh)),
    "tanh": Function(1, math.tanh, _unevaluated(sympy.tanh)),
    "exp": Function(1, math.exp, Exp),
    "log": Function(1, math.log, _unevaluated(sympy.log)),
    "sqrt": Function(1, math.sqrt, sympy.sqrt),
    "abs": Function(1, abs, Abs),
    "sign": Function(1, lambda a: float((a > 0) - (a < 0)), Sign),
    "max": Function(2, max, Max),
    "min": Function(2, min, lambda a, b: -Max(-a, -b)),
}
