"""What the training process is given."""

from typing import NamedTuple

from scbf.core._internal import Array, Flags, Indices, Networks, Scaling, Tape, Worker
from .rule import ActionValue


class Budget(NamedTuple):
    """Of one round: the most updates of the ensemble, those of the backup and the value, and the batches of labels."""

    model_steps: int = 2500
    policy_steps: int = 150
    value_steps: int = 2500
    batches: int = 160


class Job(NamedTuple):
    """Actions are directions in [-1, 1], which the ``limits`` turn into inputs.

    Attributes:
        points: The states, inputs and disturbances of the data.
        centre: The state at which the backup should come to rest.
        box: Rows of lows, highs, and whether each state wraps.
        clearances: From a state to its distance from each boundary.
        scales, trusted: As in ``ActionValue``.
        walled: Whether a side of the trust region is known to be a boundary, which the backup must then keep from.
        ends: The box outside which an episode ends by itself, without failing.
        circles: Pairs of states that are the sine and the cosine of one angle, shape (pairs, 2).
        regulator: A layer from the states to directions, which the backup may start from.
        reach, places: The directions between which inputs have any effect, and those of any choices.
        exposed: The states that entries constrain. The backup should stop those, wherever they are.
        cyclic: Those of them on which no rate depends. The backup and its path do not read them.
        earlier: The last result, and the scaling of its features.
    """

    networks: Networks
    dt: float
    limits: Array
    points: Array
    centre: Array
    box: Array
    clearances: Tape
    scales: Array
    trusted: Array
    walled: bool
    ends: Array
    circles: Indices
    regulator: Array
    reach: Array
    places: Array
    exposed: Flags
    cyclic: Flags
    earlier: tuple[ActionValue, Scaling] | None
    budget: Budget
    seed: int


def learn_action_value(job: Job, worker: Worker) -> ActionValue:
    learned: ActionValue = worker.train(f"{__package__}.training", job, "Training the backup and its value")
    return learned
