"""What was observed."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scbf.core import Model, ScbfError
from scbf.core._internal import Array, Flags, Indices, check, periods_of, storage

COLUMNS = ("x", "u", "d", "x_next", "dt")
"""The fields that have a row for each transition."""


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Transitions:
    """Steps of a system: from ``x``, under the input ``u`` held for ``dt`` seconds, to ``x_next``.

    Keep rows in the order of time. Rows that follow on from each other are how a delay, sensor noise and
    pushes that persist are recognised.

    Args:
        x, x_next: States, shape (rows, n).
        u: The inputs that were sent, shape (rows, m).
        dt: Seconds, one number or one a row. Kept with shape (rows,).
        states, inputs: Names, in the order of the columns.
        periods: ``{state: period}`` for angles. Those that wrap at 2 pi or 360 are also noticed without it.
        notes: What was done to the data. They pass into the learned model's notes.
        d, disturbances: What else acted on the system in each step, shape (rows, k), and its names.
    """

    x: Array
    u: Array
    x_next: Array
    dt: Array
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    periods: Mapping[str, float]
    notes: tuple[str, ...]
    d: Array
    disturbances: tuple[str, ...]

    def __init__(
        self,
        x: ArrayLike,
        u: ArrayLike,
        x_next: ArrayLike,
        *,
        dt: ArrayLike,
        states: Iterable[str],
        inputs: Iterable[str],
        periods: Mapping[str, float] | None = None,
        notes: Iterable[str] = (),
        d: ArrayLike | None = None,
        disturbances: Iterable[str] = (),
    ) -> None:
        states, inputs = check.variables(states, inputs)
        x, u, x_next = _table(x, states, "x"), _table(u, inputs, "u"), _table(x_next, states, "x_next")
        if not len(x) == len(u) == len(x_next):
            raise ScbfError(
                f"x, u and x_next have {len(x)}, {len(u)} and {len(x_next)} rows. Give each one a transition."
            )
        disturbances = check.disturbances(disturbances, states + inputs)
        if (d is None or not check.floats(d, "d").size) and not disturbances:
            d = np.zeros((len(x), 0))
        elif d is None or not disturbances:
            raise ScbfError("d holds the values of the disturbances, and disturbances their names. Give both.")
        if len(d := _table(d, disturbances, "d")) != len(x):
            raise ScbfError(f"x has {len(x)} rows, but d has {len(d)}. Give each one a transition.")
        steps = check.finite(check.floats(dt, "dt"), "dt")
        if steps.shape not in ((), (len(x),), (len(x), 1)) or not np.all(steps > 0):
            raise ScbfError(f"dt must be seconds above 0: one number, or one for each of the {len(x)} rows.")
        fields = {
            "x": x, "u": u, "x_next": x_next, "dt": np.broadcast_to(steps.ravel(), len(x)).copy(),
            "states": states, "inputs": inputs, "periods": periods_of(periods or {}, states),
            "notes": tuple(map(str, check.listed(notes, "notes"))), "d": d, "disturbances": disturbances,
        }  # fmt: skip
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"<{len(self):,} Transitions: states {self.states}, inputs {self.inputs}>"

    def split(self, share: float = 0.2) -> tuple["Transitions", "Transitions"]:
        """Training and held-out parts. The held-out ``share`` is the end of each fifth, so it spans every run."""
        held = np.arange(len(self)) * 5 / max(len(self), 1) % 1 >= 1 - check.probability(share, "share")
        return take(self, ~held), take(self, held)

    def save(self, path: storage.PathLike) -> None:
        """Write the transitions as one ``.npz`` file."""
        names = {"states": self.states, "inputs": self.inputs, "periods": self.periods, "notes": self.notes}
        arrays = {name: getattr(self, name) for name in COLUMNS}
        storage.write_npz(path, "transitions", {**names, "disturbances": self.disturbances}, arrays)

    @classmethod
    def load(cls, path: storage.PathLike) -> "Transitions":
        """Read transitions that :meth:`save` wrote."""
        with storage.decoding(path, "transitions"):
            names, arrays = storage.read_npz(path, "transitions")
            return cls(arrays["x"], arrays["u"], arrays["x_next"], dt=arrays["dt"], d=arrays.get("d"), **names)


def adopt(x: Array, u: Array, x_next: Array, dt: Array, **rest: Any) -> Transitions:
    """Transitions that own these finite, C-ordered arrays. A long log has no room for the constructor's copies.

    The disturbances are the last columns of ``u``.
    """
    u, d = (np.ascontiguousarray(part) for part in np.split(u, [len(rest["inputs"])], axis=1))
    data = Transitions(x[:1], u[:1], x_next[:1], dt=dt[:1], d=d[:1], **rest)
    vars(data).update(x=x, u=u, x_next=x_next, d=d, dt=check.finite(dt, "dt"))
    return data


def take(data: Transitions, rows: Flags) -> Transitions:
    return dataclasses.replace(data, **{name: getattr(data, name)[rows] for name in COLUMNS})


def follows(data: Transitions) -> Flags:
    """Whether each row starts where the one before it ended."""
    return np.concatenate([np.zeros(min(len(data), 1), dtype=bool), (data.x[1:] == data.x_next[:-1]).all(axis=1)])


def ages(data: Transitions) -> Indices:
    """How many rows of its run come before each."""
    rows = np.arange(len(data))
    counts: Indices = rows - np.maximum.accumulate(np.where(follows(data), 0, rows))
    return counts


def stretches(rows: int, most: int) -> Flags:
    """About ``most`` of the rows, in ten unbroken stretches that are spread over them all."""
    kept: Flags = np.arange(rows) * 10 / rows % 1 < most / rows
    return kept


def joined(data: Transitions) -> Transitions:
    """With the disturbances as further inputs."""
    if not data.disturbances:
        return data
    changes: dict[str, Any] = {"u": np.c_[data.u, data.d], "d": None, "disturbances": ()}
    return dataclasses.replace(data, inputs=data.inputs + data.disturbances, **changes)


def increments(data: Transitions) -> Array:
    return shortest(data.x_next - data.x, data.states, data.periods)


def step_misses(model: Model, data: Transitions) -> Array:
    """What a model's mean step leaves of each increment. The data's inputs include any disturbances that count."""
    return increments(data) - model.drift(data.x, data.u) * data.dt[:, None]


def thinned(rows: int, most: int) -> Indices:
    """At most ``most`` of the rows, evenly spaced."""
    return np.arange(0, rows, -(-rows // most))


def shortest(change: Array, states: tuple[str, ...], periods: Mapping[str, float]) -> Array:
    """Changes of state, with each angle's taken the short way round. Works in place."""
    for name, period in periods.items():
        column = change[..., states.index(name)]
        column -= period * np.round(column / period)
    return change


def _table(values: ArrayLike, names: tuple[str, ...], what: str) -> Array:
    table = check.floats(values, what)
    if table.ndim == 1 and len(names) == 1:
        table = table[:, None]
    if table.ndim != 2 or table.shape[1] != len(names):
        raise ScbfError(
            f"{what} has shape {table.shape}, but must have shape (rows, {len(names)}): {', '.join(names)}."
        )
    return check.finite(table, what)
