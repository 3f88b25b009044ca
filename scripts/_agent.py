"""Saved agents. The file is Stable-Baselines3's own, but only its weights are read, and never its pickles."""

import dataclasses
import io
import json
import pickle
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scbf.core import Problem, ScbfError, ScbfWarning
from scbf.core._internal import Array, caps, domain, require, storage
from scbf.envs._plant import spaces_of

_ACTORS = {"ppo": ("mlp_extractor.policy_net", "action_net"), "sac": ("actor.latent_pi", "actor.mu")}
"""The hidden layers, and the last one."""
_STOCK = {"stable_baselines3.common.policies", "stable_baselines3.sac.policies", "sb3_contrib.tqc.policies"}
"""Where the policies live whose activations are known. Weights do not show what another class computes."""
_HARMLESS = {"net_arch", "use_sde", "log_std_init", "ortho_init", "n_critics"}


@dataclasses.dataclass(frozen=True, eq=False)
class Agent:
    """The mean action of a default ``MlpPolicy``, in NumPy, so that workers need no torch.

    With no ``limits`` it is a discrete one, and gives the number of its likeliest choice.
    """

    algorithm: str
    layers: tuple[tuple[Array, Array], ...]
    limits: Array | None

    def __call__(self, x: Array) -> NDArray[Any]:
        for weight, bias in self.layers[:-1]:
            x = np.tanh(x @ weight.T + bias) if self.algorithm == "ppo" else np.maximum(x @ weight.T + bias, 0)
        x = x @ self.layers[-1][0].T + self.layers[-1][1]
        if self.limits is None:
            return np.asarray(x.argmax(axis=-1))
        low, high = self.limits
        action: Array = np.clip(x, low, high) if self.algorithm == "ppo" else low + (high - low) * (np.tanh(x) + 1) / 2
        return action


def load_agent(path: Path, problem: Problem) -> Agent:
    torch = require("torch", "rl", "Reading a saved agent")
    with storage.decoding(path, "saved agent"):
        with zipfile.ZipFile(storage.readable(path, caps.MODEL_FILE_BYTES)) as archive:
            if max(archive.getinfo(name).file_size for name in ("data", "policy.pth")) > caps.MODEL_FILE_BYTES:
                raise ScbfError(f"It unpacks to over {caps.MODEL_FILE_BYTES // 2**20} MiB. Evaluate it from Python.")
            data = json.loads(archive.read("data"))
            try:
                weights = torch.load(io.BytesIO(archive.read("policy.pth")), map_location="cpu", weights_only=True)
            except pickle.UnpicklingError as error:
                raise ValueError("its weights are not plain tensors") from error
        algorithm = next((name for name, (_, last) in _ACTORS.items() if f"{last}.weight" in weights), None)
        settings, observed = data["policy_kwargs"], data["observation_space"]
        stock = data["policy_class"].get("__module__") in _STOCK and observed[":type:"].endswith(".Box'>")
        plain = not (set(settings) - _HARMLESS or settings.get("use_sde") or any("features_ex" in k for k in weights))
        if algorithm is None or not stock or not plain:
            raise ScbfError("It is not a PPO or SAC agent with the default MlpPolicy. Evaluate it from Python.")
        hidden, last = _ACTORS[algorithm]
        names = [key.removesuffix(".weight") for key in weights if re.fullmatch(rf"{hidden}\.\d+\.weight", key)]
        layers = tuple(
            (weights[f"{n}.weight"].double().numpy(), weights[f"{n}.bias"].double().numpy()) for n in (*names, last)
        )
        sizes = layers[0][0].shape[1], len(layers[-1][1])
        acts = data["action_space"][":type:"]
        if not (discrete := acts.endswith(".Discrete'>")) and not acts.endswith(".Box'>"):
            raise ScbfError("Its actions are neither a Box nor a Discrete. Evaluate it from Python.")
        if sizes != (len(problem.states), len(problem.choices if discrete else problem.inputs)):
            raise ScbfError(
                f"The agent is for {sizes[0]} states and {sizes[1]} {'choices' if discrete else 'inputs'}. "
                "Give the system that it was trained on."
            )
        agent = Agent(algorithm, layers, None if discrete else _limits(data["action_space"], domain(problem).input_box))
        agent(domain(problem).start_points[:1])  # layers that do not fit each other show here
        own: Any = spaces_of(problem)[0]
        # Stable-Baselines3 keeps the last raw observation only under VecNormalize.
        if data.get("_last_original_obs") is not None:
            _warn("was trained under VecNormalize, whose statistics are not in its file")
        elif observed["dtype"] != str(own.dtype) or not np.allclose(_bounds(observed), [own.low, own.high]):
            _warn("was trained on observations of another range or type, which may have been normalised")
        return agent


def _bounds(space: dict[str, Any]) -> Array:
    """A Box's lows and highs, from the text that stands beside its pickle."""
    return np.array([re.findall(r"[^\[\]\s]+", space[side]) for side in ("low", "high")], dtype=np.float64)


def _limits(space: dict[str, Any], ours: Array) -> Array:
    """Those to which Stable-Baselines3 clips or stretches the agent's actions."""
    theirs = _bounds(space)
    if np.allclose(theirs, ours, rtol=1e-6, atol=1e-8):  # the text has eight decimals
        return ours
    message = f"The agent was trained for actions from {theirs[0]} to {theirs[1]}, which are not the problem's limits."
    warnings.warn(f"{message} If a wrapper rescaled them, evaluate it from Python.", ScbfWarning, stacklevel=3)
    return theirs


def _warn(doubt: str) -> None:
    cure = "Unless `scbf train` saved it, this is then not the policy that was trained: evaluate it from Python."
    warnings.warn(f"The agent {doubt}, and it gets raw states here. {cure}", ScbfWarning, stacklevel=3)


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
    learner.save(packed, exclude=["_last_original_obs"])  # the mark of an agent that needs VecNormalize
    with storage.writing(path) as file:
        file.write(packed.getvalue())
