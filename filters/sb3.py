"""For Stable-Baselines3, which the ``rl`` extra brings: a batched environment, a callback and a replay buffer."""

from scbf.core._internal import require as _require

_require("stable_baselines3", "rl", "scbf.filters.sb3")

from ._wrappers.sb3_buffer import SafetyReplayBuffer  # noqa: E402
from ._wrappers.sb3_callback import SafetyCallback  # noqa: E402
from ._wrappers.sb3_env import BatchedVecEnv  # noqa: E402

__all__ = ["BatchedVecEnv", "SafetyCallback", "SafetyReplayBuffer"]
