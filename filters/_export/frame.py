"""What every exported filter has around its rule: the problem before it, and the loop and the step after."""

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Choices, Writer, caps, domain
from .._loop.estimator import StateSpace
from .._loop.kalman import _LEAST_NOISE
from .derivatives import jacobian
from .source import SIZES, Source
from .text import inward

_FAR_PROPOSAL = 100.0
"""Ranges of an input beyond its limits. From there, rounding moves an action by about 1e-5 of the range."""
_SAME_CHOICE = 1e-6
"""Squared distances that differ by a smaller share are equal."""


def new_source(problem: Problem) -> Source:
    """A rule adds ``decide``, or with choices ``rate_choices``, as ``step.c`` calls them."""
    source, where, n = Source(), domain(problem), len(problem.states)
    source.define(
        SIZES,
        STATES=n, INPUTS=len(problem.inputs), PARAMETERS=len(problem.parameters), CHOICES=len(problem.choices),
        CONSTRAINTS=len(where.h.outputs), PERIODIC=where.periodic, DT=problem.dt, MAX_ENTRIES=caps.ENTRIES,
    )  # fmt: skip
    source.constant("LIMITS", inward(where.input_box), "The lows of the inputs, and their highs.")
    source.constant("BOX", where.box, "The lows of the states, and their highs. The model is trusted between them.")
    source.constant("CLOSED", where.closed, "Which of those edges it is a failure to cross.")
    source.constant("WRAPS", where.wraps, "Which states are periodic.")
    source.constant("CHOICE", where.actions.rows, "The only actions.")
    source.template(__package__, "arithmetic.c")
    source.function("safety_margins", where.h, "A state is safe where all of these are at least 0.", x=n)
    source.template(__package__, "domain.c")
    return source


def finish(source: Source, problem: Problem, space: StateSpace | None) -> Source:
    where, given = domain(problem), domain(problem).parameters
    idle, unordered = np.clip(0, *inward(where.input_box)), False
    if isinstance(where.actions, Choices):
        idle, unordered = where.actions.rows[where.actions.index(idle)], where.actions.unordered
    source.define(SIZES, LOOP=space is not None, ESTIMATES=False, DELAY=0, ENTRY_CONSTRAINTS=len(given.uses))
    source.define("Ranges beyond its limits, from which a proposal is drawn in.", FAR_PROPOSAL=_FAR_PROPOSAL)
    about = "Whether the choices are indicators, and the share by which equal distances to them may differ."
    source.define(about, UNORDERED=unordered, SAME_CHOICE=_SAME_CHOICE)
    source.constant("IDLE", idle, "The action until a state is known: the nearest to 0.")
    source.constant("RANGES", given.bounds, "The lows of the parameters, and their highs.")
    source.constant("USES", given.uses, "Which parameters each constraint uses.")
    if space:
        _write_loop(source, space)
    source.template(__package__, "step.c")
    return source


def _write_loop(source: Source, space: StateSpace) -> None:
    """``loop.c`` restates ``_loop/kalman.py``."""
    n, m, pushed, (_, width, _, sensor, push, kept) = space.n, space.m, space.pushed, space.states
    source.define(SIZES, ESTIMATES=space.estimates, ESTIMATED=n + len(pushed), PUSHES=len(pushed), DELAY=space.delay)
    source.constant("PUSHED", pushed, "The states on which coloured noise acts.")
    source.constant("PUSH_KEPT", kept[pushed], "The share of each coloured noise that a step keeps.")
    source.constant("FIRST_VARIANCE", np.r_[sensor, push[pushed]], "Of each sensor, and then of each coloured noise.")
    added = np.r_[(_LEAST_NOISE * width) ** 2, (push * (1 - kept**2))[pushed]]
    source.constant("ADDED_VARIANCE", added, "What a step adds to each estimate, beside the model's noise.")
    step, drift = (space.step._replace(outputs=outputs) for outputs in np.split(space.step.outputs, 2))
    source.function("mean_next_state", step, "One Euler step of the model.", x=n, u=m)
    if space.estimates:
        writer = Writer(n + m)
        slopes = writer.finish(jacobian(writer, drift, n + m, n))
        source.function("drift_slopes", slopes, "The Jacobian of the drift in the state, row after row.", x=n, u=m)
        writer = Writer(n)
        root = writer.table(space.spread, n)
        source.function("noise_covariance", writer.finish((root @ root.T).flat), "Of one step, row after row.", x=n)
    source.template(__package__, "loop.c")
