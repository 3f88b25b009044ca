"""What the other packages may use of ``core``, beside its public names. None of it is released."""

# Inside a problem and a model
from scbf.core._domain import draw_in
from scbf.core._flaws import Flaws
from scbf.core._model import as_inputs, periods_of, restore_model, revised, sde
from scbf.core._posterior import POOR_BASIS, Fit, Posterior
from scbf.core._problem import ProblemFile, check_pair, domain, read_problem_file
from scbf.core._problem_file import Environment

# Formulas, their compiled form, and simulation
from scbf.core._disturbances import Disturb, check_disturb
from scbf.core._expressions import Expr, Keys, as_text, entries, entry_name, parse, split_affine, symbols
from scbf.core._functions import Abs, Exp, Max, Sign
from scbf.core._generator import Generator
from scbf.core._intervals import enclose
from scbf.core._jit import helper, kernel, subroutine
from scbf.core._simulation import Policy, Simulation, Step, advance, rollout, survives
from scbf.core import _student as student, _tape as opcodes
from scbf.core._tape import Tape, compile_tape, restore_tape, run, run_block

# What users give, and what they see
from scbf.core import _checks as check, _limits as caps, _spaces as spaces, _statistics as binomial, _storage as storage
from scbf.core import _layers as layers, _told as told
from scbf.core._checks import Array, Flags, Indices
from scbf.core._errors import quote, require, unknown
from scbf.core._plane import FAILED, FILTERED, PATH, UNSAFE, Plane, own_style, planes
from scbf.core._printing import as_factor, describe_flaws
from scbf.core._progress import progress
