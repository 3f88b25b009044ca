"""Small dense networks as plain arrays. One definition serves NumPy and JAX, and a kernel does one state."""

import itertools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scbf.core._errors import ScbfError
from scbf.core._support import checks
from scbf.core._support.checks import Indices
from scbf.core._support.jit import subroutine

Singles = NDArray[np.float32]
Layers = list[Any]
"""Each has the shape (inputs + 1, outputs), and its last row is the bias."""
_UNROLLED = 8


def new_layers(sizes: Sequence[int], rng: np.random.Generator) -> Layers:
    layers = [np.vstack([rng.normal(0, (2 / a) ** 0.5, (a, b)), np.zeros(b)]) for a, b in itertools.pairwise(sizes)]
    layers[0][-1], layers[-1] = rng.normal(0, 0.5, sizes[1]), 0.05 * layers[-1]
    return [layer.astype(np.float32) for layer in layers]


def with_linear(layers: Layers, linear: Any) -> Layers:
    """A network that computes just this one layer, with its other units ready to learn.

    The activation of ``v``, less that of ``-v``, is ``v``. So a pair of units carries each output through.
    """
    layers, size = [layer.copy() for layer in layers], linear.shape[1]
    difference = np.vstack([np.eye(size), -np.eye(size)])
    layers[0][:, : 2 * size], layers[-1][:] = np.hstack([linear, -linear]), 0
    for layer in layers[1:-1]:
        layer[:, : 2 * size] = 0
        layer[: 2 * size, : 2 * size] = np.hstack([difference, -difference])
    layers[-1][: 2 * size] = difference
    return layers


def forward(layers: Layers, values: Any) -> Any:
    """From (batch, inputs) to (batch, outputs). Layers may be stacked, for several networks at once."""
    for layer in layers[:-1]:
        values = activation(values @ layer[..., :-1, :] + layer[..., -1:, :])
    return values @ layers[-1][..., :-1, :] + layers[-1][..., -1:, :]


def activation(values: Any) -> Any:
    """A hard swish, which needs no exponential."""
    return values * (0.25 * values + 0.5).clip(0, 1)


def written(layers: Layers, values: Sequence[Any]) -> list[Any]:
    """``forward`` for one point, whose values are on a tape."""
    for k, layer in enumerate(layers):
        inputs = [activation(value) for value in values] if k else values
        values = [sum(map(operator.mul, inputs, weights), bias) for *weights, bias in layer.T.tolist()]
    return list(values)


def to_arrays(layers: Layers, name: str) -> dict[str, Any]:
    return {f"{name}_{k}": layer for k, layer in enumerate(layers)}


def from_arrays(arrays: Mapping[str, Any], name: str, inputs: int, outputs: int, stack: tuple[int, ...] = ()) -> Layers:
    """Kernels check no index, and stored arrays may be damaged, so every shape is checked here."""
    keys = itertools.takewhile(arrays.__contains__, (f"{name}_{k}" for k in itertools.count()))
    layers = [checks.finite(checks.floats(arrays[key], key), key).astype(np.float32) for key in keys]
    widths = [inputs, *(layer.shape[-1] for layer in layers[:-1]), outputs]
    if [layer.shape for layer in layers] != [(*stack, a + 1, b) for a, b in itertools.pairwise(widths)] or 0 in widths:
        raise ScbfError(f"Its {name} network does not fit its problem. Build it again.")
    return layers


def packed(layers: Layers) -> tuple[Singles, Indices]:
    """What ``run_network`` takes: the weights in one row, and the sizes, each padded to a whole number of blocks."""
    sizes = -(-np.array([len(layers[0]) - 1, *(layer.shape[1] for layer in layers)]) // _UNROLLED) * _UNROLLED
    parts = []
    for layer, (inputs, outputs) in zip(layers, itertools.pairwise(sizes), strict=True):
        padded = np.zeros((inputs + 1, outputs), np.float32)
        padded[0, : layer.shape[1]], padded[1 : len(layer), : layer.shape[1]] = layer[-1], layer[:-1]
        parts.append(padded.ravel())
    return np.concatenate(parts), sizes


@subroutine
def run_network(weights: Singles, sizes: Indices, work: Singles) -> None:
    """Each row of ``work`` is a layer's values. The first holds the inputs, and the last used gets the outputs."""
    at = 0
    for layer in range(len(sizes) - 1):
        a, out, width = work[layer], work[layer + 1], sizes[layer + 1]
        bias = weights[at:]
        for k in range(width):
            out[k] = bias[k]
        at += width
        for i in range(0, sizes[layer], _UNROLLED):
            a0, a1, a2, a3, a4, a5, a6, a7 = a[i], a[i + 1], a[i + 2], a[i + 3], a[i + 4], a[i + 5], a[i + 6], a[i + 7]
            w, step = weights[at:], np.uint64(width)  # unsigned indices let the compiler vectorise
            s2, s3, s4 = step + step, step + step + step, step + step + step + step
            for j in range(step):
                out[j] += (a0 * w[j] + a1 * w[j + step] + a2 * w[j + s2] + a3 * w[j + s3]) + (
                    a4 * w[j + s4] + a5 * w[j + s4 + step] + a6 * w[j + s4 + s2] + a7 * w[j + s4 + s3]
                )
            at += _UNROLLED * width
        for k in range(width if layer < len(sizes) - 2 else 0):
            gate = np.float32(0.25) * out[k] + np.float32(0.5)
            gate = gate if gate > np.float32(0) else np.float32(0)
            out[k] *= gate if gate < np.float32(1) else np.float32(1)


def masked(layers: Layers, kept: Singles) -> Layers:
    """With no weight on the inputs at which ``kept`` is 0."""
    return [layers[0] * np.append(kept, np.float32(1))[:, None], *layers[1:]]
