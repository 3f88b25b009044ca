"""``Q(x, u)``: the blurred table, read at the worst mean next state that the posterior allows.

Building the table and filtering with it both go through ``q_value``, so they cannot disagree.
Positions are in cells. An action enters by its *channels* ``phi(x, u)``, in which the drift is affine: the inputs
themselves, unless they curve. A state's *motion* has one row for each axis::

    [where it lands under phi = 0, cells per unit of each channel, the quadratic form in (1, phi) of its uncertainty,
     how far the disturbances can move it]
"""

import math
from typing import NamedTuple

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Indices, Tape, Writer, domain, dynamics, helper, kernel, run, subroutine

Point = tuple[float, float, float]
_WIDE = 0.3
"""A band of more cells than this may span a valley or a ridge of the table."""
_PAIRS = 2**16
"""Of a state and an action, whose channels are held in memory at once."""


class StepModel(NamedTuple):
    """An Euler step, affine in its channels so that a node's motion is found once for all its actions and sweeps."""

    tape: Tape
    """For each state ``[f, g] dt``; the same of each posterior term; each state's sway; the safe set's margins."""
    factor: Array
    """Shape (n, terms, terms), transposed, and scaled to the credible radius of a step."""
    radius: float
    channels: Tape
    """From a state and an action to ``phi``. It has no steps if they are the inputs."""

    def motions(self, axes: Array, x: Array) -> Array:
        """The motion of each state, shape (batch, n, width)."""
        return _motions(*self.tape, self.factor, axes, x, len(self.channels.outputs))

    def phi(self, x: Array, actions: Array) -> Array:
        """The channels of actions (batch or 1, actions, m) at states (batch, n). They keep a 1 if they can."""
        if not len(self.channels.steps):
            return np.array(actions, order="C")
        x = x if self.reads_state else np.zeros((1, len(self.factor)))
        points = np.empty(
            (len(x) if self.reads_state else len(actions), actions.shape[1], x.shape[1] + actions.shape[2])
        )
        points[..., : x.shape[1]], points[..., x.shape[1] :] = x[:, None], actions
        return self.channels(points)

    @property
    def reads_state(self) -> bool:
        """Whether the channels do."""
        return bool((self.channels.steps[:, 1:3] < len(self.factor)).any())


class Moves:
    """Every action of a lattice, from each of some states."""

    def __init__(self, step: StepModel, axes: Array, x: Array, actions: Array, sign: float) -> None:
        self.step, self.axes, self.x, self.actions, self.sign = step, axes, x, actions[None], sign
        self.motion, self.block = step.motions(axes, x), 1 + (_PAIRS // len(actions) if step.reads_state else len(x))

    def improve(self, table: Array, least: Array, points: Array) -> None:
        """For each state, write the least ``Q`` over the actions and the point at which it was read."""
        for first in range(0, len(self.x), self.block):
            rows = slice(first, first + self.block)
            phi = self.step.phi(self.x[rows], self.actions)
            _improve(table, self.axes, self.motion[rows], phi, self.sign, least[rows], points[rows])


def step_model(model: Model, problem: Problem, radius: float) -> StepModel:
    """The bounds of each disturbance must be centred on 0."""
    affine, where, n = dynamics(model).lifted, domain(problem), len(model.states)
    assert affine is not None
    channels = 1 + len(affine.channels.outputs)
    writer, reach = Writer(n), max(radius, 0.0) if model.disturbances else abs(radius)
    drift = writer.table(affine.drift, n)
    terms = np.array(writer.inline(affine.terms, writer.variables), dtype=object).reshape(-1, drift.shape[1])
    factors = affine.factors if reach else [np.zeros((0, 0))] * n
    size = max(*map(len, factors), int(bool(model.disturbances)))
    factor, features, sways = np.zeros((n, size, size)), np.zeros((n, size, channels), dtype=object), []
    for i, own in enumerate(factors):
        mine, terms = np.split(terms, [len(own)])
        factor[i, : len(own), : len(own)], features[i, : len(own)] = reach * problem.dt * own.T, mine[:, :channels]
        gains = abs(drift[i, channels:]) + (reach * np.linalg.norm(own, axis=0)) @ abs(mine[:, channels:])
        sways.append(gains @ (problem.dt * where.disturbance_box[1]))
    outputs = [
        *(problem.dt * drift[:, :channels]).flat,
        *features.flat,
        *sways,
        *writer.inline(where.h, writer.variables),
    ]
    return StepModel(writer.finish(outputs), factor, radius, affine.channels)


def band_side(model: Model, radius: float) -> float:
    """The ``sign`` for ``q_value``. Disturbances always do their worst."""
    return 1.0 if model.disturbances else float(np.sign(radius))


@helper
def motion_width(channels: int) -> int:
    return channels + 2 + (channels + 1) * (channels + 2) // 2


@helper
def find_motion(registers: Array, outputs: Indices, factor: Array, axes: Array, loads: Array, motion: Array) -> None:
    """Fill ``motion`` from a tape that has been run. ``loads`` is scratch of shape (channels + 1, terms)."""
    n, channels, terms = len(axes), loads.shape[0], factor.shape[1]
    for i in range(n):
        per_cell = 1 / axes[i, 1]
        for c in range(channels):
            motion[i, c] = registers[outputs[i * channels + c]] * per_cell
            for k in range(terms):
                loads[c, k] = 0.0
            for term in range(terms):
                feature = registers[outputs[(n + i * terms + term) * channels + c]] * per_cell
                if feature != 0:
                    for k in range(terms):
                        loads[c, k] += feature * factor[i, term, k]
        motion[i, 0] += (registers[i] - axes[i, 0]) * per_cell
        column = channels
        for c in range(channels):
            for d in range(c + 1):
                total = 0.0
                for k in range(terms):
                    total += loads[c, k] * loads[d, k]
                motion[i, column] = total if c == d else 2 * total
                column += 1
        motion[i, column] = registers[outputs[n * channels * (1 + terms) + i]] * per_cell


@kernel
def _motions(steps: Indices, initial: Array, outputs: Indices, factor: Array, axes: Array, x: Array, c: int) -> Array:
    registers, loads = initial.copy(), np.empty((c + 1, factor.shape[1]))
    result = np.empty((len(x), len(axes), motion_width(c)))
    for row in range(len(x)):
        for i in range(len(axes)):
            registers[i] = x[row, i]
        run(steps, registers)
        find_motion(registers, outputs, factor, axes, loads, result[row])
    return result


@helper
def landing(motion: Array, i: int, phi: Array) -> float:
    """The mean next position on axis ``i``."""
    if i >= len(motion):
        return 0.0
    position: float = motion[i, 0]
    for j in range(len(phi)):
        position += motion[i, j + 1] * phi[j]
    return position


@helper
def _band(motion: Array, i: int, phi: Array) -> float:
    """Half the width of the credible band on axis ``i``, with the disturbances' sway."""
    if i >= len(motion):
        return 0.0
    column = len(phi) + 1
    total = motion[i, column]
    for c in range(len(phi)):
        if phi[c] == 0:  # as most indicators are
            column += c + 2
            continue
        column += 1
        part = motion[i, column]
        for d in range(c + 1):
            column += 1
            part += motion[i, column] * phi[d]
        total += part * phi[c]
    sway: float = motion[i, column + 1]
    return sway + math.sqrt(total) if total > 0 else sway


@helper
def _locate(position: float, axes: Array, i: int) -> tuple[int, int, float]:
    """The nodes on either side, and the share of the way from one to the other."""
    size = axes[i, 2]
    if axes[i, 3]:
        position -= size * np.floor(position / size)
    top = size if axes[i, 3] else size - 1
    position = position if 0 <= position <= top else top if position > top else 0.0
    below = int(min(position, top - 1))
    return below, below + 1 if below + 1 < size else 0, position - below


@helper
def read(table: Array, axes: Array, point: Point) -> tuple[float, float, float, float]:
    """Linear interpolation, and its slope along each axis."""
    a0, a1, s = _locate(point[0], axes, 0)
    if len(axes) == 1:
        return table[a0] + s * (table[a1] - table[a0]), table[a1] - table[a0], 0.0, 0.0
    b0, b1, t = _locate(point[1], axes, 1)
    size = int(axes[1, 2])
    i00, i01, i10, i11 = a0 * size + b0, a0 * size + b1, a1 * size + b0, a1 * size + b1
    if len(axes) == 2:
        v00, v01, v10, v11, third = table[i00], table[i01], table[i10], table[i11], 0.0
    else:
        c0, c1, r = _locate(point[2], axes, 2)
        size = int(axes[2, 2])
        v00, v01 = table[np.uint64(i00 * size + c0)], table[np.uint64(i01 * size + c0)]
        v10, v11 = table[np.uint64(i10 * size + c0)], table[np.uint64(i11 * size + c0)]
        d00, d01 = table[np.uint64(i00 * size + c1)] - v00, table[np.uint64(i01 * size + c1)] - v01
        d10, d11 = table[np.uint64(i10 * size + c1)] - v10, table[np.uint64(i11 * size + c1)] - v11
        v00, v01, v10, v11 = v00 + r * d00, v01 + r * d01, v10 + r * d10, v11 + r * d11
        third = (1 - s) * (d00 + t * (d01 - d00)) + s * (d10 + t * (d11 - d10))
    near, far = v00 + t * (v01 - v00), v10 + t * (v11 - v10)
    return near + s * (far - near), far - near, (1 - s) * (v01 - v00) + s * (v11 - v10), third


@helper
def q_value(table: Array, axes: Array, motion: Array, phi: Array, sign: float, enough: float) -> tuple[float, Point]:
    """``Q`` and where it was read. ``sign`` is 1 for the band's worst, -1 for its best, 0 for its middle.

    From ``enough`` up, the value may be too low.
    """
    mean = landing(motion, 0, phi), landing(motion, 1, phi), landing(motion, 2, phi)
    if not abs(mean[0] + mean[1] + mean[2]) < np.inf:  # the model is undefined here
        return 1.0, (np.nan, 0.0, 0.0)
    value, slope0, slope1, slope2 = read(table, axes, mean)
    point = mean
    if sign:
        d0, d1, d2 = _band(motion, 0, phi), _band(motion, 1, phi), _band(motion, 2, phi)
        # In a narrow band the slope shows the worst corner. In a wide one, try them all.
        uphill = (sign * slope0 > 0) + 2 * (sign * slope1 > 0) + 4 * (sign * slope2 > 0)
        wide = max(d0, d1, d2) > _WIDE
        for corner in range(0 if wide else uphill, 1 << len(axes) if wide else uphill + 1):
            if wide and corner & ((d0 == 0) + 2 * (d1 == 0) + 4 * (d2 == 0)):
                continue
            tried = (
                mean[0] + (d0 if corner & 1 else -d0),
                mean[1] + (d1 if corner & 2 else -d1),
                mean[2] + (d2 if corner & 4 else -d2),
            )
            there = read(table, axes, tried)[0]
            if sign * there > sign * value:
                value, point = there, tried
        if wide and sign > 0 and value < enough:
            return _greatest(table, axes, mean, (d0, d1, d2))
    return value, point


@subroutine
def _greatest(table: Array, axes: Array, mean: Point, band: Point) -> tuple[float, Point]:
    """Over a whole box, since an obstacle may touch a side before a corner, or lie inside.

    Linear interpolation is greatest where each coordinate is at an end or on a line of nodes.
    """
    first0, last0, count0 = _span(mean[0], band[0], axes, 0)
    first1, last1, count1 = _span(mean[1], band[1], axes, 1)
    first2, last2, count2 = _span(mean[2], band[2], axes, 2)
    value, point = -np.inf, mean
    for a in range(count0):
        for b in range(count1):
            for c in range(count2):
                tried = _line(first0, last0, a), _line(first1, last1, b), _line(first2, last2, c)
                there = read(table, axes, tried)[0]
                if there > value:
                    value, point = there, tried
    return value, point


@helper
def _span(mean: float, band: float, axes: Array, i: int) -> tuple[float, float, int]:
    """The ends of a band on axis ``i``, and the number of those and of the nodes between them."""
    if i >= len(axes) or not band > 0:
        return mean, mean, 1
    size = axes[i, 2]
    if axes[i, 3]:
        first, last = mean % size - min(band, size / 2), mean % size + min(band, size / 2)
    else:
        first, last = min(max(mean - band, 0.0), size - 1), min(max(mean + band, 0.0), size - 1)
    return first, last, int(np.ceil(last) - np.floor(first)) + 1


@helper
def _line(first: float, last: float, k: int) -> float:
    return min(max(float(np.floor(first)) + k, first), last)


@kernel
def q_values(table: Array, axes: Array, motion: Array, phi: Array, sign: float) -> Array:
    """``Q`` of each state's actions, whose channels have shape (batch or 1, actions, channels)."""
    result = np.empty((len(motion), phi.shape[1]))
    for row in range(len(motion)):
        for k in range(phi.shape[1]):
            result[row, k] = q_value(table, axes, motion[row], phi[row % len(phi), k], sign, 1.0)[0]
    return result


@kernel
def _improve(table: Array, axes: Array, motion: Array, phi: Array, sign: float, least: Array, points: Array) -> None:
    for row in range(len(motion)):
        best, where, own = np.inf, (0.0, 0.0, 0.0), row if len(phi) > 1 else 0
        for k in range(phi.shape[1]):
            value, point = q_value(table, axes, motion[row], phi[own, k], sign, best)
            if value < best:
                best, where = value, point
            if best == 0:
                break
        least[row], points[row, 0], points[row, 1], points[row, 2] = best, where[0], where[1], where[2]


@kernel
def follow(table: Array, axes: Array, points: Array, values: Array) -> None:
    """Read the table again at the points that ``improve`` chose."""
    for row in range(len(points)):
        point = points[row, 0], points[row, 1], points[row, 2]
        values[row] = read(table, axes, point)[0] if point[0] == point[0] else 1.0
