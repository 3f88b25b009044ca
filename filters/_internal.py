"""What the other packages may use of ``filters``, beside its public names. None of it is released."""

from ._export.host import Batch, Library, NoCompiler
from ._risk.action_value.job import Budget, Job, learn_action_value
from ._risk.action_value.rule import FIRST_CAP, ActionValueRule
from ._risk.networks.rule import find_reach
from ._risk.request import ENTRIES
from ._risk.measured import measured_filter
from ._risk.attack.attackers import riskiest_policy
from ._risk.certificate import percent
from ._risk.filter import rule_of, successor
from ._risk.margin.gains import LARGEST_MARGIN
from ._risk.margin.rule import MarginRule, derive_conditions
from ._wrappers.scope import SENSOR_RADIUS, Scope, differences, outside_start, warn_if_different
from ._risk.table.grid import Grid, action_lattice, safe_bounds
from ._risk.table.iteration import Bellman, solve
from ._risk.table.rule import TableRule
from ._wrappers.adapter import Adapter
from ._wrappers.entries import EntryScope
from ._wrappers.penalty import Penalty
from ._wrappers.supervisor import ActiveFilter, Step
from ._wrappers.single import Supervised
from ._wrappers.vector import VectorSupervised
