"""What the other packages may use of ``learning``, beside its public names. None of it is released."""

from ._inference.task import infer_task
