"""Screen the data, have the networks trained in a process of their own, and make a model of them."""

from typing import NamedTuple

import numpy as np

from scbf.core import Model, ScbfError
from scbf.core._internal import Array, Ensemble, Flags, Flaws, Networks, Origin, Worker, model_of, revised, train_apart
from .._fit.assessment.report import assess
from .._fit.regression.basis import drift_basis, state_basis
from .._fit.screening.alignment import find_late_inputs
from .._fit.screening.angles import find_angles
from .._fit.screening.delay import delayed
from .._fit.screening.excitation import check_excitation
from .._transitions import Transitions, increments, joined, stretches, take

NETWORK = "network"
"""The basis that asks for one."""
_ROWS_A_VARIABLE = 20
_STEPS, _STEPS_A_ROW, _MOST_STEPS = 600, 0.5, 8000
"""Updates, for any data, for each row, and at most."""
_ASSESSED = 20_000


class Job(NamedTuple):
    """What the training process is given.

    Attributes:
        points: The states, inputs and disturbances of each row.
        rates: The change of each state, over the row's duration.
        durations: Of the rows, over the usual one.
        periods: Of each variable, or 0.
        emphasis: How much an error in each state matters, per unit. With ``None``, all matter alike.
        earlier: Networks to start from.
        ignored: The states that no network may read.
    """

    points: Array
    rates: Array
    durations: Array
    periods: Array
    steps: float
    seed: int
    emphasis: Array | None
    earlier: Networks | None
    ignored: Flags


def identify_network(data: Transitions, flaws: Flaws) -> Model:
    """A network looks for no flaws of the loop. Those that it was not told of show among its concerns."""
    acted, paired = delayed(find_angles(data), flaws.delay)
    acted, variables = take(acted, paired), len(data.states + data.inputs + data.disturbances)
    if len(acted) < (needed := _ROWS_A_VARIABLE * variables):
        raise ScbfError(
            f"There are too few rows: {len(acted)} transitions whose input is known, and a network of {variables} "
            f"variables needs at least {needed}. Collect more data."
        )
    reach, whole = _reach(acted), joined(acted)
    terms = drift_basis(["1", *data.states], whole.states, whole.inputs, whole.periods, reach, ())
    linear = state_basis(terms, whole.states, whole.periods, reach)
    notes = check_excitation(whole, linear, data.disturbances)
    ensemble = fit_ensemble(acted, _MOST_STEPS, seed=0)
    model = revised(model_of(ensemble), flaws=flaws)
    concerns = assess(model, take(data, stretches(len(data), _ASSESSED))).concerns
    concerns += tuple(find_late_inputs(data, linear, paired, flaws.delay))
    return revised(model, origin=ensemble.origin._replace(notes=(*acted.notes, *notes), concerns=concerns))


def fit_ensemble(
    data: Transitions,
    most_steps: float,
    seed: int,
    emphasis: Array | None = None,
    earlier: Networks | None = None,
    worker: Worker | None = None,
    ignored: Flags | None = None,
) -> Ensemble:
    """Fit the data as they are. The other arguments are those of a ``Job``."""
    dt, variables = float(np.median(data.dt)), data.states + data.inputs + data.disturbances
    job = Job(
        np.hstack([data.x, data.u, data.d]), increments(data) / data.dt[:, None], data.dt / dt,
        np.array([data.periods.get(name, 0.0) for name in variables]),
        min(_STEPS + _STEPS_A_ROW * len(data), most_steps), seed, emphasis, earlier,
        np.zeros(len(data.states), dtype=bool) if ignored is None else ignored,
    )  # fmt: skip
    networks = (worker.train if worker else train_apart)(f"{__package__}.training", job, "Training the ensemble")
    return Ensemble(
        states=data.states, inputs=data.inputs, disturbances=data.disturbances, flaws=Flaws.written(data.states),
        periods=data.periods, dt=dt, networks=networks, origin=Origin(len(data), _reach(data)),
    )  # fmt: skip


def _reach(data: Transitions) -> Array:
    points = np.hstack([data.x, data.u, data.d])
    return np.array([points.min(axis=0), points.max(axis=0)])
