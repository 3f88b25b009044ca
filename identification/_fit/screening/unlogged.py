"""Disturbances that no column records. Each adds to the rate of one state."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from scbf.core import Model, ScbfError
from scbf.core._internal import check, dynamics, quote, revised, unknown
from scbf.core._symbolic import Posterior, sde, symbols
from ..._transitions import Transitions, increments

UNLOGGED = 1e30
"""The reach of such a disturbance. Its gain is given, so none of its values is beyond the data."""


def check_unlogged(data: Transitions, unlogged: Mapping[str, str] | None) -> dict[str, str]:
    if not isinstance(unlogged, Mapping | None):
        raise ScbfError(f"unlogged must name a state for each disturbance, as {{'a': 'lead'}}, got {quote(unlogged)}.")
    for name, state in (unlogged := dict(unlogged or {})).items():
        if name in data.disturbances:
            raise ScbfError(f"The disturbance {name} is in the data. Leave it out of unlogged.")
        if state not in data.states:
            raise unknown("state", state, data.states, " in unlogged")
    check.disturbances(unlogged, data.states + data.inputs)
    return unlogged


def with_unlogged(model: Model, unlogged: Mapping[str, str], order: tuple[str, ...]) -> Model:
    """With the disturbances in ``order``, and each unlogged one added to its state's drift, unless that has it."""
    if not unlogged:
        return model
    parts, drift = sde(model), dict(zip(model.states, sde(model).drift, strict=True))
    for name, state in unlogged.items():
        gains = dict(zip(model.disturbances, parts.equations.d_gains[model.states.index(state)], strict=True))
        if gains.get(name, 0) == 0:
            drift[state] = name if drift[state] == "0" else f"{drift[state]} + {name}"
    if posterior := parts.posterior:
        seen = dict(zip(parts.variables, posterior.reach.T.tolist(), strict=True))
        reach = [
            [-UNLOGGED, UNLOGGED] if name in unlogged else seen[name] for name in model.states + model.inputs + order
        ]
        posterior = dataclasses.replace(posterior, reach=np.array(reach).T)
    return revised(model, drift=tuple(drift.values()), disturbances=order, posterior=posterior)


def recovered(model: Model, data: Transitions, known: list[str]) -> Transitions:
    """With the model's disturbances that the data lack, and that the steps of a ``known`` state give away."""
    columns = dict(zip(data.disturbances, data.d.T, strict=True))
    for state in known:
        i = model.states.index(state)
        gains = dict(zip(model.disturbances, sde(model).equations.d_gains[i], strict=True))
        lacking = [name for name, gain in gains.items() if name not in columns and gain != 0]
        if lacking and not gains[lacking[0]].has(*symbols(model.states)):
            rest = model.drift(data.x, data.u, completed(model, data, columns).d)[:, i]
            columns[lacking[0]] = (increments(data)[:, i] / data.dt - rest) / float(gains[lacking[0]])
    if len(columns) == len(data.disturbances):
        return data
    return dataclasses.replace(data, d=np.column_stack(list(columns.values())), disturbances=tuple(columns))


def completed(model: Model, data: Transitions, columns: Mapping[str, object] | None = None) -> Transitions:
    """With all of the model's disturbances, and 0 for those that are unknown."""
    columns = dict(zip(data.disturbances, data.d.T, strict=True)) if columns is None else columns
    d = np.array([columns.get(name, np.zeros(len(data))) for name in model.disturbances]).T
    return dataclasses.replace(data, d=d, disturbances=model.disturbances)


def as_fitted(model: Model, data: Transitions) -> Transitions:
    """Data that lack just the disturbances which a model was learned without, with those filled in."""
    posterior = dynamics(model).provenance
    if not isinstance(posterior, Posterior) or (model.states, model.inputs) != (data.states, data.inputs):
        return data
    highs = posterior.reach[1, len(model.states) + len(model.inputs) :]
    logged = tuple(name for name, high in zip(model.disturbances, highs, strict=True) if high != UNLOGGED)
    if not data.disturbances == logged != model.disturbances:
        return data
    known = [name for name, fit in zip(model.states, posterior.drift, strict=True) if not fit.terms]
    return completed(model, recovered(model, data, known))
