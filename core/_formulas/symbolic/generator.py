"""The Ito generator of a model, derived symbolically."""

from collections.abc import Sequence

import sympy

from scbf.core._errors import ScbfError
from scbf.core._formulas.symbolic.equations import Equations
from scbf.core._formulas.symbolic.functions import Kink
from scbf.core._formulas.symbolic.reader import symbols
from scbf.core._formulas.syntax import Expr
from scbf.core._support import limits


class Generator:
    """``A b = grad(b) . (f + g u) + trace(sigma sigma' hessian(b)) / 2``, for any function ``b`` of the state.

    Args:
        model: Its equations.
        f_and_g: Replaces the model's ``[f, g_1, ..., g_m]`` for each state.
    """

    def __init__(self, model: Equations, f_and_g: Sequence[Sequence[Expr]] | None = None) -> None:
        self.x = symbols(model.states)
        self.f_and_g = f_and_g or model.f_and_g
        self.covariance = [
            [sympy.Add(*(a * b for a, b in zip(row, other, strict=True))) for other in model.sigma]
            for row in model.sigma
        ]

    def __call__(self, b: Expr, what: str) -> tuple[Expr, list[Expr]]:
        """``A b`` as its part without the input, and the coefficient of each input."""
        gradient = self.gradient(b, what)
        free, *gains = (
            sympy.Add(*(slope * entry for slope, entry in zip(gradient, column, strict=True)))
            for column in zip(*self.f_and_g, strict=True)
        )
        for slope, row in zip(gradient, self.covariance, strict=True):
            free += sympy.Add(*(c * _derive(slope, x, what) / 2 for x, c in zip(self.x, row, strict=True) if c != 0))
        if kinks := sympy.Tuple(free, *gains).atoms(Kink):
            names = sorted(str(name) for kink in kinks for name in kink.free_symbols)
            raise ScbfError(
                f"{what} needs a derivative that does not exist: the constraint or the model has a sign, abs, min or "
                f"max of {', '.join(dict.fromkeys(names))}, or an 'or'. "
                "Use a smooth term there, such as tanh(x/0.01) for sign(x)."
            )
        return free, gains

    def gradient(self, b: Expr, what: str) -> list[Expr]:
        return [_derive(b, x, what) for x in self.x]

    def variance(self, b: Expr, what: str) -> Expr:
        """``|sigma' grad(b)|**2``: the variance a second that the noise gives ``b``."""
        gradient = self.gradient(b, what)
        return sympy.Add(
            *(
                p * q * c
                for p, row in zip(gradient, self.covariance, strict=True)
                for q, c in zip(gradient, row, strict=True)
            )
        )


def _derive(b: Expr, x: Expr, what: str) -> Expr:
    """``db/dx``, refused before it is attempted if it would be huge."""
    if _sizes(b, x, {})[1] > limits.DERIVED_NODES:
        raise ScbfError(
            f"{what} has derivatives of over {limits.DERIVED_NODES:,} parts. Simplify the constraint or the model."
        )
    return _chain_rule(b, x, {})


def _sizes(node: Expr, x: Expr, known: dict[Expr, tuple[int, int]]) -> tuple[int, int]:
    """The size of an expression, and about that of its derivative."""
    if node not in known:
        parts = [_sizes(argument, x, known) for argument in node.args]
        size = 1 + sum(part for part, _ in parts)
        known[node] = size, (node == x) + sum(slope + (0 if node.is_Add else size) for _, slope in parts if slope)
    return known[node]


def _chain_rule(node: Expr, x: Expr, known: dict[Expr, Expr]) -> Expr:
    """sympy's ``diff`` re-examines every subtree at every level. With a memory this is tens of times faster."""
    if node.is_Atom:
        return sympy.S.One if node == x else sympy.S.Zero
    if node not in known:
        parts = []
        for i, argument in enumerate(node.args):
            if (slope := _chain_rule(argument, x, known)) == 0:
                continue
            if node.is_Mul:
                slope = sympy.Mul(slope, *node.args[:i], *node.args[i + 1 :])
            elif node.is_Pow:
                slope *= node.exp * node.base ** (node.exp - 1) if i == 0 else node * sympy.log(node.base)
            elif not node.is_Add:
                slope *= node.fdiff(i + 1)
            parts.append(slope)
        known[node] = sympy.Add(*parts)
    return known[node]
