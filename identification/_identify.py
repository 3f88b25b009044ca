"""Learn a model, with its posterior, from transitions."""

from collections.abc import Iterable, Mapping

from scbf.core import Model, ScbfError
from scbf.core._internal import quote
from ._fit.declared import Declared
from ._fit.formulas import fit_formulas
from ._network.fit import NETWORK, identify_network
from ._transitions import Transitions


def identify(
    data: Transitions,
    *,
    basis: Iterable[str] | None = None,
    known: Mapping[str, str] | None = None,
    sparse: bool = True,
    delay: int | None = None,
    sensor: Mapping[str, float] | None = None,
    tails: float | None = None,
    memory: Mapping[str, tuple[float, float]] | None = None,
    unlogged: Mapping[str, str] | None = None,
) -> Model:
    """Learn ``f``, ``g`` and sigma by Bayesian linear regression. ``print`` the result to read it.

    A delay, sensor noise, heavy tails, coloured noise, angles, an input that acts through a curve, and noise that
    is correlated or depends on the state are noticed and handled. The model prints what was found, and as concerns
    what it cannot cover.

    Args:
        data: From ``collect`` or ``read_log``.
        basis: Formulas in the states. Each may enter ``f``, and ``g`` times each input or its curve. A list that
            names an input is taken as it stands. The default is the polynomials up to degree 3, and local bumps where
            those plainly miss. ``"network"`` gives an ensemble of networks instead, for contacts and for inputs that
            interact. It takes only ``delay`` and ``tails`` of the arguments below, and finds none.
        known: ``{state: formula}`` for drifts that need no learning, such as ``{"position": "velocity"}``.
        sparse: Keep only the terms that the data demand. Weak ones stay in the posterior.
        delay, sensor, tails, memory: As in ``Model.from_equations``. One that is given is taken as exact, and not
            looked for. To say that there is none, give ``0``, ``{}``, ``math.inf`` and ``{}``.
        unlogged: ``{disturbance: state}`` for those that the data lack. Each adds to that state's rate, and comes
            after the logged ones. If the state is ``known``, all that its equation leaves out is the disturbance.
            If not, its noise is learned with the disturbance in it, which errs on the safe side.

    **Delay** is found by regressions on the input of each earlier step, up to 50, each under its own noise filter, so
    that feedback does not pass for a delay. The first ``delay`` steps of each run are left out. **Sensor and coloured
    noise** are fitted on up to 100,000 steps, or about 8,000 for twelve states. Past twenty states, sensors are
    estimated one state at a time, and coloured noise only widens sigma. **Tails** are those of the heaviest state, and
    over 30 degrees of freedom count as Gaussian. Noise that depends steeply on the state can leave about 20.

    **An input's curve** is taken if a piecewise linear test is significant, changes a rate by over 1%, and is not
    dwarfed by other misfit. Its family is chosen by the Bayesian information criterion, and its uncertainty joins the
    posterior. An input of at most 16 values gets an effect for each.

    **Misfit** is the part of the residuals that other visits to nearby states and inputs predict. The posterior is then
    widened until 98% of the steps lie within 1.96 standard deviations and 99.9% within 3, and sigma keeps only the
    rest. Residuals count as rounding under a millionth of the state's span, or under the spacing of float32 data where
    that is under a thousandth of it.

    **Small logs.** A step test must begin before the step. With up to twenty runs, curved terms are dropped if they
    predict stretches left out of the fit worse than linear ones.

    **Invariance.** Order, names, units and round shifts of the origin move estimates by under 1% of an error bar. Other
    shifts choose other terms, which moves estimates by under 3 standard deviations, and the typical error bar by under
    a factor of 2. A variable far from 0 enters the default basis about a centre. A given basis is centred only where
    rounding would lose its powers, and only if each power comes with the lower ones.

    Example:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> x, u = rng.uniform(-1, 1, (2, 5000, 1))
        >>> x_next = x + 0.1 * (2 * u - x**3) + 0.01 * rng.standard_normal(x.shape)
        >>> model = identify(Transitions(x, u, x_next, dt=0.1, states=["x"], inputs=["u"]))
        >>> {term: round(value, 1) for term, (value, _) in model.coefficients["x"].items() if value}
        {'x**3': -1.0, 'u': 2.0}
    """
    if not isinstance(data, Transitions):
        raise ScbfError(f"identify takes Transitions, got {quote(data)}. Get them from collect or read_log.")
    declared = Declared.of(data.states, delay, sensor, tails, memory)
    if isinstance(basis, str) and basis == NETWORK:
        if known or unlogged or declared.needs_fit:
            raise ScbfError("A network takes no known, unlogged, sensor or memory. Leave them out, or give formulas.")
        return identify_network(data, declared.flaws)
    return fit_formulas(data, declared, basis=basis, known=known, sparse=sparse, unlogged=unlogged).model
