"""Lower formulas to a tape. sympy takes longer to import than a stored filter takes to answer, so it waits for this."""

from collections.abc import Iterable

from scbf.core._formulas.syntax import Expr
from scbf.core._tape.tape import Tape


def compile_tape(expressions: Iterable[Expr | str], names: Iterable[Expr | str]) -> Tape:
    """One tape for all the expressions or formulas, in the variables ``names``. A mistake in one is reported."""
    from scbf.core._formulas.symbolic.translation import translate

    return translate(expressions, names)
