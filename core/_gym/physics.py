"""Notice a MuJoCo simulation that diverges. MuJoCo puts it back at rest, which would pass for a safe step."""

import sys
from typing import Any

from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from scbf.core._errors import ScbfError

_LISTENER = "_scbf_mujoco_has_warned"


class DivergenceCheck:
    """Call it after each step of ``env``."""

    def __init__(self, env: Any) -> None:
        base: Any = env.unwrapped
        self.local: list[Any] = []
        self.workers: Any = None
        if "mujoco" not in sys.modules:
            return
        if not isinstance(base, AsyncVectorEnv):
            members = [one.unwrapped for one in base.envs] if isinstance(base, SyncVectorEnv) else [base]
            self.local = [one for one in members if hasattr(one, "data")]
        elif all(base.call("has_wrapper_attr", "data")):
            self.workers = base
            base.call("set_wrapper_attr", _LISTENER, _Listener())
            base.call(_LISTENER)

    def __call__(self) -> None:
        for one in self.local:
            _check(one.data)
        if self.workers is not None and any(self.workers.call(_LISTENER)):
            for data in self.workers.call("get_wrapper_attr", "data"):
                _check(data)


class _Listener:
    """Lives in a worker, and says whether MuJoCo has warned since the last call.

    Fetching a worker's ``MjData`` takes as long as several steps, so that is done only after a warning.
    """

    listening = warned = False

    def __call__(self) -> bool:
        if not self.listening and (mujoco := sys.modules.get("mujoco")):
            self.listening, self.previous = True, mujoco.get_mju_user_warning()
            mujoco.set_mju_user_warning(self._hear)
        warned, self.warned = self.warned, False
        return warned

    def _hear(self, message: str) -> None:
        self.warned = True
        if callable(self.previous):
            self.previous(message)
        else:
            print(f"WARNING: {message}", file=sys.stderr)


def _check(data: Any) -> None:
    mujoco = sys.modules["mujoco"]
    if not isinstance(data, mujoco.MjData):
        return
    counts, kinds = data.warning.number, mujoco.mjtWarning
    if any(counts[int(kind)] for kind in (kinds.mjWARN_BADQPOS, kinds.mjWARN_BADQVEL, kinds.mjWARN_BADQACC)):
        raise ScbfError(
            "MuJoCo's simulation diverged, and MuJoCo put it back at rest, so its steps are not the plant's. "
            "Narrow the inputs, or give its model a smaller timestep."
        )
