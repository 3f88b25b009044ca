"""A small neural network for DDSCBF, fitted to noisy targets whose errors are known. Importing this needs torch."""

import contextlib
from collections.abc import Iterator

import numpy as np
import torch

from scbf.core._internal import Array, Tape, Writer, opcodes

_WIDTH, _STEPS, _DECAY = 32, 1500, 1e-3


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Threads gain nothing on a network this small, and on a busy machine they wait for each other."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class Network:
    """Two hidden layers of tanh, read through sinh so that one network can span the powers of ten of ``d**5``."""

    def __init__(self, x: Array, targets: Array, errors: Array, seed: int) -> None:
        self.middle, self.spread = torch.tensor(x.mean(axis=0)), torch.tensor(x.std(axis=0) + 1e-300)
        self.unit = float(np.quantile(np.hypot(targets, errors), 0.05)) + 1e-300
        self.gain = float(np.arcsinh(targets / self.unit).std()) + 1e-3
        self.offset = float(np.median(np.arcsinh(targets / self.unit)))
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            sizes = [(x.shape[1], _WIDTH), (_WIDTH, _WIDTH), (_WIDTH, 1)]
            first, second, last = (torch.nn.Linear(*size, dtype=torch.float64) for size in sizes)
        self.layers = torch.nn.Sequential(first, torch.nn.Tanh(), second, torch.nn.Tanh(), last)
        self._train(
            torch.tensor(x), torch.tensor(targets), torch.tensor(np.hypot(errors, 1e-3 * targets) + 1e-9 * self.unit)
        )

    @_one_thread()
    def __call__(self, x: Array) -> Array:
        """Values at states (batch, n). Shape (batch,)."""
        with torch.no_grad():
            return np.concatenate(
                [self._forward(torch.tensor(x[i : i + 8192])).numpy() for i in range(0, len(x), 8192)]
            )

    @_one_thread()
    def gradient(self, x: Array) -> Array:
        """Shape (batch, n)."""
        with torch.enable_grad():  # type: ignore[no-untyped-call, unused-ignore]
            points = torch.tensor(x, requires_grad=True)
            slopes: Array = torch.autograd.grad(self._forward(points).sum(), points)[0].numpy()
        return slopes

    def tape(self) -> Tape:
        """From a state to its value."""
        writer = Writer(len(self.middle))
        values = (np.array(writer.variables) - self.middle.numpy()) / self.spread.numpy()
        for layer in self.layers:
            if isinstance(layer, torch.nn.Linear):
                values = layer.weight.detach().numpy() @ values + layer.bias.detach().numpy()
            else:
                values = np.array([writer.apply(opcodes.TANH, value) for value in values])
        return writer.finish([self.unit * writer.apply(opcodes.SINH, self.offset + self.gain * values[0])])

    def _forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.unit * torch.sinh(self.offset + self.gain * self.layers((x - self.middle) / self.spread)[:, 0])

    @_one_thread()
    def _train(self, x: torch.Tensor, targets: torch.Tensor, errors: torch.Tensor) -> None:
        optimiser = torch.optim.Adam(self.layers.parameters(), lr=0.02, weight_decay=_DECAY)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _STEPS)
        for _ in range(_STEPS):
            optimiser.zero_grad()
            # Least squares on each target's own error, growing only as a logarithm while a guess is far off.
            loss = torch.asinh((self._forward(x) - targets) / errors).square().mean()
            loss.backward()  # type: ignore[no-untyped-call, unused-ignore]
            optimiser.step()
            schedule.step()
