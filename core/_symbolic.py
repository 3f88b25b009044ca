"""What the other packages may use of sympy's side of ``core``. Importing this imports sympy.

Only identification, the paper's filters and the margin engine may: ``make lint`` holds that.
"""

from scbf.core._formulas.posterior import Fit, Posterior
from scbf.core._formulas.symbolic.distances import smooth_pieces
from scbf.core._formulas.symbolic.functions import Abs, Max, Sign
from scbf.core._formulas.symbolic.generator import Generator
from scbf.core._formulas.symbolic.reader import parse, slopes, symbols
from scbf.core._formulas.syntax import Expr
from scbf.core._model import sde
from scbf.core._problem import constraints

__all__ = [
    "Abs", "Expr", "Fit", "Generator", "Max", "Posterior", "Sign", "constraints", "parse", "sde", "slopes",
    "smooth_pieces", "symbols",
]  # fmt: skip
