"""The self-test: a few of the Python's decisions, for the C to repeat on its target."""

import numpy as np

from scbf.core._internal import Array, Flags, domain
from .._status import INFEASIBLE, INTERVENED
from .episodes import TOLERANCE, Reference, Subject, Trace, close, draw_layouts, run
from .source import SIZES, Source

_CASES, _POOL, _ENTRIES = 32, 600, 3
"""About so many decisions, from the first steps of the best of so many episodes, which have up to so many entries."""
_LOOP_STEPS, _MOST_STEPS = 4, 64
"""An episode of a loop lasts so many steps beyond its delay, and at most so many."""
_JITTER, _TRIES = 1e-5, 4
"""A decision is kept only if moving the state by this share of its range, so many times, leaves it as it is."""


def selftest_source(subject: Subject, rng: np.random.Generator) -> Source:
    problem, steps = subject.problem, min(subject.space.delay + _LOOP_STEPS, _MOST_STEPS) if subject.space else 1
    layouts = draw_layouts(problem, _POOL, _ENTRIES, rng)
    trace = run(subject, layouts, steps, rng)
    steady, feasible = _is_steady(subject, trace, layouts, rng), ~(trace.flags & INFEASIBLE).any(axis=0)
    changed = (trace.flags & INTERVENED).any(axis=0)
    turns = np.where(changed, np.cumsum(changed & steady & feasible), 3 * np.cumsum(~changed & steady & feasible))
    kept = np.lexsort((turns, ~feasible, ~steady))[: -(-_CASES // steps)]  # three with a change for each without
    kept = kept[: max(np.count_nonzero(steady[kept]), 1)]

    def cases(values: Array) -> Array:
        return values[:, kept].swapaxes(0, 1).reshape(len(kept) * steps, *values.shape[2:])

    source = Source()
    source.define(SIZES, CASES=len(kept) * steps, RUN_LENGTH=steps, PARAMETERS=layouts.shape[2], ENTRY_COUNT=_ENTRIES)
    source.constant("STATE", cases(trace.x), "What the filter is given, in runs of RUN_LENGTH steps.")
    source.constant("PROPOSAL", cases(trace.proposals), "The proposals.")
    source.constant("ENTRY_VALUES", layouts.reshape(_POOL, -1)[kept].repeat(steps, axis=0), "Rows of parameters.")
    source.constant("ACTION", cases(trace.actions), "What the Python decided.")
    source.constant("FLAGS", cases(trace.flags), "And its flags.")
    source.constant("TOLERANCE", TOLERANCE * np.ptp(domain(problem).input_box, axis=0), "For each input.")
    source.template(__package__, "selftest.c")
    return source


def _is_steady(subject: Subject, trace: Trace, layouts: Array, rng: np.random.Generator) -> Flags:
    """Which episodes no rounding should change."""
    steady, jitter = np.ones(_POOL, dtype=bool), _JITTER * np.ptp(domain(subject.problem).box, axis=0)
    for _ in range(_TRIES):
        reference, sent = Reference(subject, _POOL), np.zeros_like(trace.actions[0])
        for x, u, actions, flags in zip(*trace[:4], strict=True):
            sent, found = reference(x + jitter * rng.standard_normal(x.shape), u, layouts, sent)
            steady &= (found == flags) & close(subject.problem, sent, actions, TOLERANCE / 2)
    return steady
