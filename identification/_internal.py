"""What the other packages may use of ``identification``, beside its public names. None of it is released."""

from ._transitions import ages, increments, take
from ._fit.regression.basis import drift_basis
from ._fit.extrapolation.local import fit_locally
from ._fit.extrapolation.widening import Extent, Widening, widened
from ._logs.listing import list_signals
from ._collect.driver import Driver
from ._network.fit import NETWORK, fit_ensemble
from ._collect.replay import REPLAYED, replays_noise
