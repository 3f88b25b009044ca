"""What the other packages may use of ``identification``, beside its public names. None of it is released."""

from ._transitions import ages, take
from ._fit.basis import drift_basis
