"""Saved agents. The file is Stable-Baselines3's own, but only its weights are read, and never its pickles."""

import dataclasses
import io
import json
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from scbf.core import Problem, ScbfError
from scbf.core._internal import Array, caps, domain, require, storage

_ACTORS = {"ppo": ("mlp_extractor.policy_net", "action_net"), "sac": ("actor.latent_pi", "actor.mu")}
"""The hidden layers, and the last one."""
_HARMLESS = {"net_arch", "use_sde", "log_std_init", "ortho_init", "n_critics"}


@dataclasses.dataclass(frozen=True, eq=False)
class Agent:
    """The mean action of a default ``MlpPolicy``, in NumPy, so that workers need no torch."""

    algorithm: str
    layers: tuple[tuple[Array, Array], ...]
    limits: Array

    def __call__(self, x: Array) -> Array:
        for weight, bias in self.layers[:-1]:
            x = np.tanh(x @ weight.T + bias) if self.algorithm == "ppo" else np.maximum(x @ weight.T + bias, 0)
        x, (low, high) = x @ self.layers[-1][0].T + self.layers[-1][1], self.limits
        action: Array = np.clip(x, low, high) if self.algorithm == "ppo" else low + (high - low) * (np.tanh(x) + 1) / 2
        return action


def load_agent(path: Path, problem: Problem) -> Agent:
    torch = require("torch", "rl", "Reading a saved agent")
    with storage.decoding(path, "saved agent"):
        with zipfile.ZipFile(storage.readable(path, caps.MODEL_FILE_BYTES)) as archive:
            if max(archive.getinfo(name).file_size for name in ("data", "policy.pth")) > caps.MODEL_FILE_BYTES:
                raise ScbfError(f"It unpacks to over {caps.MODEL_FILE_BYTES // 2**20} MiB. Evaluate it from Python.")
            settings = json.loads(archive.read("data"))["policy_kwargs"]
            try:
                weights = torch.load(io.BytesIO(archive.read("policy.pth")), map_location="cpu", weights_only=True)
            except pickle.UnpicklingError as error:
                raise ValueError("its weights are not plain tensors") from error
        algorithm = next((name for name, (_, last) in _ACTORS.items() if f"{last}.weight" in weights), None)
        if algorithm is None or set(settings) - _HARMLESS or settings.get("use_sde"):
            raise ScbfError("It is not a PPO or SAC agent with the default MlpPolicy. Evaluate it from Python.")
        hidden, last = _ACTORS[algorithm]
        names = [key.removesuffix(".weight") for key in weights if re.fullmatch(rf"{hidden}\.\d+\.weight", key)]
        layers = tuple(
            (weights[f"{n}.weight"].double().numpy(), weights[f"{n}.bias"].double().numpy()) for n in (*names, last)
        )
        sizes = layers[0][0].shape[1], len(layers[-1][1])
        if sizes != (len(problem.states), len(problem.inputs)):
            raise ScbfError(
                f"The agent is for {sizes[0]} states and {sizes[1]} inputs. Give the system that it was trained on."
            )
        agent = Agent(algorithm, layers, domain(problem).input_box)
        agent(domain(problem).start_points[:1])  # layers that do not fit each other show here
        return agent


def save_agent(path: Path, learner: Any, mean: Array, spread: Array) -> None:
    """Fold the normalisation into the first layers, so that the file alone acts on raw observations."""
    import torch

    with torch.no_grad():
        for name, layer in learner.policy.named_modules():
            if isinstance(layer, torch.nn.Linear) and name.endswith(".0"):
                weight = layer.weight[:, : len(mean)]
                weight /= torch.as_tensor(spread, dtype=weight.dtype)
                layer.bias.sub_(weight @ torch.as_tensor(mean, dtype=weight.dtype))
    packed = io.BytesIO()
    learner.save(packed)
    with storage.writing(path) as file:
        file.write(packed.getvalue())
