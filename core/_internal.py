"""What the other packages may use of ``core``, beside its public names. None of it is released."""

# Inside a problem and a model
from scbf.core._plant.domain import draw_in
from scbf.core._plant.flaws import Flaws
from scbf.core._plant.regulator import cost_to_go, feedback, lqr
from scbf.core._model import as_inputs, periods_of, restore_model, revised, sde
from scbf.core._formulas.posterior import Fit, Posterior
from scbf.core._problem import ProblemFile, check_pair, domain, read_problem_file
from scbf.core._problem_file import Environment

# Formulas, their compiled form, and simulation
from scbf.core._simulation.disturbances import Disturb, check_disturb
from scbf.core._formulas.expressions import Expr, Keys, as_text, entries, entry_name, parse, split_affine, symbols
from scbf.core._formulas.functions import Abs, Exp, Max, Sign
from scbf.core._generator import Generator
from scbf.core._tape.intervals import enclose
from scbf.core._support.jit import helper, kernel, subroutine
from scbf.core._simulation.simulation import Policy, Simulation, Step, advance, rollout, survives
from scbf.core._support import student
from scbf.core._tape import tape as opcodes
from scbf.core._tape.tape import Tape, compile_tape, restore_tape, run, run_block

# What users give, and what they see
from scbf.core._support import checks as check
from scbf.core._support import limits as caps
from scbf.core._gym import spaces
from scbf.core._support import statistics as binomial
from scbf.core._support import storage
from scbf.core._gym import layers
from scbf.core._gym import infos
from scbf.core._gym.physics import DivergenceCheck
from scbf.core._gym.states import StateFunction, StateReader
from scbf.core._support.checks import Array, Flags, Indices
from scbf.core._errors import quote, require, unknown
from scbf.core._plane import FAILED, FILTERED, PATH, UNSAFE, Plane, own_style, planes
from scbf.core._formulas.printing import as_factor, describe_flaws
from scbf.core._support.progress import progress
