"""What the other packages may use of ``core``, beside its public names. None of it is released, or needs sympy."""

# The seams, and a problem or a model as those
from scbf.core._model import as_inputs, dynamics, model_of, periods_of, points_of, restore_model, revised
from scbf.core._network.ensemble import Ensemble, Origin
from scbf.core._network.networks import FEATURE_LIMIT, Networks, Scaling
from scbf.core._plant import parameters as entry
from scbf.core._plant.action_set import ActionBox, Choices
from scbf.core._plant.domain import draw_in
from scbf.core._plant.dynamics import Dynamics, noise_factor
from scbf.core._plant.equilibrium import regulators
from scbf.core._plant.flaws import Flaws
from scbf.core._plant.regulator import cost_to_go, feedback, lqr
from scbf.core._problem import ProblemFile, check_pair, domain, read_problem_file, restore_problem, with_ranges
from scbf.core._problem_file import Environment, ShortProblem, read_short_problem

# Tapes, networks and simulation
from scbf.core._formulas.constraints import Constraints, margins_of
from scbf.core._formulas.lowering import compile_tape
from scbf.core._formulas.syntax import Keys, as_text, entries, entry_name, renamed
from scbf.core._simulation.disturbances import Disturb, check_disturb
from scbf.core._layouts import Layout, Layouts, Values, check_layout, values_in
from scbf.core._simulation.simulation import Policy, Simulation, Step, nearest_action, rollout, survives
from scbf.core._support import network, student
from scbf.core._support.jit import helper, kernel, subroutine
from scbf.core._support.network import Layers, Singles, run_network
from scbf.core._support.training import Worker, train_apart
from scbf.core._tape import tape as opcodes
from scbf.core._tape.intervals import enclose
from scbf.core._tape.tape import Tape, run, run_block
from scbf.core._tape.writer import Value, Writer

# What users give, and what they see
from scbf.core._errors import quote, require, unknown
from scbf.core._formulas.printing import as_factor, describe_flaws
from scbf.core._gym import infos, layers, spaces
from scbf.core._gym.actions import ActionMap, action_space, rows_of
from scbf.core._gym.layouts import LayoutReader
from scbf.core._gym.physics import DivergenceCheck
from scbf.core._gym.entries import of_info as info_entries, parts as observation_parts
from scbf.core._gym.named import NamedStateReader, observation_space, reader_for
from scbf.core._gym.states import StateFunction, StateReader
from scbf.core._plane import FAILED, FILTERED, PATH, UNSAFE, Plane, own_style, planes
from scbf.core._support import checks as check, limits as caps, statistics as binomial, storage
from scbf.core._support.checks import Array, Flags, Indices
from scbf.core._support.progress import progress
