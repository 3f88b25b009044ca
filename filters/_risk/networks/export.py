"""A learned rule as C. ``slacks.c`` and ``decide.c`` restate the kernels of the same names."""

from collections.abc import Mapping, Sequence

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Layers, Tape, domain
from scbf.filters._export.frame import new_source
from scbf.filters._export.source import SIZES, Source
from scbf.filters._qp.export import write_solver
from .decide import _BAND, _BENEFIT, _HALVINGS, _NUDGE, _ROUGHER, _ROUNDS, _SURPLUS, TIGHT
from .heads import _LOSS_BEND, _LOSS_SCALE, ACTION_SCALE, OVERSHOOT, WAYPOINTS
from .slacks import _FIRST_SHARE, _REFINEMENTS, _STEEPEST, ENTRY_ROWS, FEATURES, OF_ACTIONS, VALUES, Arrays, Tuning

_BLOCK = 16
"""The outputs that ``dense.c`` sums at once."""


def learned_source(
    problem: Problem, rule: Arrays, tuning: Tuning, step: Tape, networks: Mapping[str, Sequence[Layers]]
) -> Source:
    """``networks`` has the value, the policy, any path, and any members of the model."""
    source, n, m, size = new_source(problem), len(problem.states), len(problem.inputs), len(problem.parameters)
    features, values, of_actions = rule.counts[[FEATURES, VALUES, OF_ACTIONS]].tolist()
    reach, actions = rule.limits[2:], domain(problem).actions
    source.define(
        SIZES, FEATURES=features, CLEARANCES=len(rule.sense_outputs) - features, VALUES=values, OF_ACTIONS=of_actions,
        SLACKS=values + ENTRY_ROWS * bool(size), STEP_OUTPUTS=len(step.outputs), MEMBERS=len(networks["member"]),
        PREDICTS=bool(size) or not of_actions, NARROW=np.ptp(reach, axis=0).min() < 2, TETHERED=tuning.freedom < 2,
        PIECES=len(rule.entry_outputs), EXPOSED=len(rule.exposed), WAYPOINTS=WAYPOINTS, ENTRY_ROWS=ENTRY_ROWS,
    )  # fmt: skip
    source.define(
        "What the networks' inputs and outputs mean.", FEATURE_LIMIT=float(rule.feature_limit),
        ACTION_SCALE=ACTION_SCALE, OVERSHOOT=OVERSHOOT, LOSS_BEND=_LOSS_BEND, LOSS_SCALE=_LOSS_SCALE,
    )  # fmt: skip
    source.define(
        "The share of its surplus that a value must keep, within a band.", KEEP=float(tuning.keep), BAND=_BAND
    )
    source.define("How far an input may be from the backup's.", FREEDOM=float(tuning.freedom))
    source.define(
        "Of the clearance from an entry along the backup's path.", STRETCH=float(tuning.stretch), ENOUGH=tuning.enough,
        FIRST_SHARE=_FIRST_SHARE, REFINEMENTS=_REFINEMENTS, STEEPEST=_STEEPEST,
    )  # fmt: skip
    source.define(
        "Of the search for the nearest action.", NUDGE=_NUDGE, ROUNDS=_ROUNDS, HALVINGS=_HALVINGS, SURPLUS=_SURPLUS,
        TIGHT=TIGHT, BENEFIT=_BENEFIT, ROUGHNESS=float(_ROUGHER if of_actions else 1),
    )  # fmt: skip
    source.constant("THRESHOLDS", tuning.thresholds, "Of each value, and then of each piece of an entry.")
    source.constant("REACH", reach, "The directions between which each input has any effect.")
    source.constant("PLACES", actions.directions(actions.rows), "The choices, as directions.")
    source.constant("EXPOSED_STATE", rule.exposed, "The states of a waypoint.")
    source.constant("PIECE_USES", rule.entry_uses, "Which parameters each piece of an entry uses.")
    _write_networks(source, {name: group for name, group in networks.items() if group})

    about = "The networks' features, and then the distance to each boundary, in half-widths of the box."
    sense = Tape(rule.sense_steps, rule.sense_registers, rule.sense_outputs)
    source.function("features_and_clearances", sense, about, x=n)
    source.function(
        "model_mean", step, "The mean next state, and then the inputs of any networks that add to it.", x=n, u=m
    )
    pieces = Tape(rule.entry_steps, rule.entry_registers, rule.entry_outputs)
    source.function("entry_clearances", pieces, "The distance to each piece of an entry.", x=n, entry=size)
    if not problem.choices:
        write_solver(source, m)
    for file in ("dense.c", "slacks.c", "decide.c"):
        source.template(__package__, file)
    return source


def _write_networks(source: Source, networks: Mapping[str, Sequence[Layers]]) -> None:
    widest = 0
    for name, group in networks.items():
        sizes = [len(group[0][0]) - 1, *(layer.shape[1] for layer in group[0])]
        source.constant(f"{name.upper()}_SIZES", [len(sizes) - 1, *sizes], f"The layers of the {name} network.")
        weights = np.concatenate([_in_blocks(layer) for layers in group for layer in layers])
        source.bulk(f"{name}_weights", weights, "Its weights.", pairs=True)
        widest = max(widest, *sizes[1:])
    source.define(SIZES, WIDEST=-(-widest // _BLOCK) * _BLOCK)


def _in_blocks(layer: Array) -> Array:
    padded = np.pad(np.roll(layer, 1, axis=0), ((0, 0), (0, -layer.shape[1] % _BLOCK)))
    return padded.reshape(len(padded), -1, _BLOCK).swapaxes(0, 1).ravel()
