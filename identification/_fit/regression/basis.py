"""The terms from which a drift or a noise variance may be built."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, Tape, as_factor, as_text, caps, check, compile_tape, quote
from scbf.core._symbolic import Expr, parse, slopes, symbols
from .origin import about, centred, recentred

_LOCAL = 5
"""The order of a local term: above that of any polynomial, times an input."""


@dataclasses.dataclass(frozen=True)
class Basis:
    """Terms in the variables ``names``, each with an order: how elaborate it is."""

    orders: Mapping[str, int]
    names: tuple[str, ...]
    among: tuple[int, ...] = ()
    """The orders of a wider basis, if these terms were picked from one."""
    shapes: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    """For each input that the library multiplied the terms by, what stands for it in them: itself, or its curves."""

    def __len__(self) -> int:
        return len(self.orders)

    @cached_property
    def terms(self) -> tuple[str, ...]:
        return tuple(self.orders)

    @cached_property
    def prior_penalty(self) -> Array:
        """Minus the log prior odds of each term: the more terms are as simple as it, the less likely each is."""
        orders = np.array(list(self.orders.values()))
        prior_penalty: Array = np.log(np.searchsorted(np.sort(self.among or orders), orders, side="right"))
        return prior_penalty

    @cached_property
    def tape(self) -> Tape:
        return compile_tape(self.terms, self.names)

    def plus(self, terms: Iterable[str]) -> "Basis":
        """With more terms, each more elaborate than any polynomial, as far as the limit on its size allows."""
        wider = {**dict.fromkeys(self.orders, 0), **dict.fromkeys(terms, _LOCAL), **self.orders}
        return Basis(wider, self.names, shapes=self.shapes) if len(wider) <= caps.BASIS_TERMS else self

    def only(self, terms: Iterable[str]) -> "Basis":
        """Some of the terms, each with the prior odds that it had."""
        wanted = set(terms)
        orders = {term: order for term, order in self.orders.items() if term in wanted}
        return Basis(orders, self.names, self.among or tuple(self.orders.values()), self.shapes)

    def linear(self) -> "Basis":
        return self.only(term for term, order in self.orders.items() if order <= 1)

    def with_constant_gains(self, states: int) -> "Basis":
        """Without the products of an input and a state. The states are the first of the names."""
        inputs = symbols(self.names[states:])
        return self.only(t for t, order in self.orders.items() if order <= 1 or not parse(t, self.names).has(*inputs))

    def divisors(self, chosen: Iterable[int]) -> list[int]:
        """The terms that divide any of those chosen, as ``1`` and ``x`` do ``x**2``: what a new origin brings in."""
        whole = [self._powers[i] for i in chosen]
        return [i for i, part in enumerate(self._powers) if any(part <= powers for powers in whole)]

    @cached_property
    def _powers(self) -> list[collections.Counter[object]]:
        factors = (parse(term, self.names).as_powers_dict().items() for term in self.terms)
        return [
            collections.Counter({_shape(base): abs(float(p)) for base, p in each if base.free_symbols})
            for each in factors
        ]

    def simplest(self, most: int) -> "Basis":
        """Without its highest orders, until at most ``most`` terms are left or the rest are linear."""
        orders = sorted(self.orders.values())
        top = max(orders[most] - 1, 1) if most < len(orders) else math.inf
        return Basis({term: order for term, order in self.orders.items() if order <= top}, self.names)

    def __call__(self, points: Array) -> Array:
        """Shape (rows, terms)."""
        values = self.tape(points)
        if not np.abs(values).max(initial=0) < 1e150:
            row, column = np.argwhere(~(np.abs(values) < 1e150))[0]
            where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.names, points[row], strict=True))
            raise ScbfError(f"The term {quote(self.terms[column])} is undefined or huge at {where}. Change the basis.")
        return values


def _shape(base: Expr) -> object:
    """The same for every multiple of a sum, since sympy before 1.14 rescales one that is raised to a power."""
    parts = {part: float(size) for part, size in base.as_coefficients_dict().items()}
    return frozenset((part, f"{size / max(parts.values(), key=abs):.10g}") for part, size in parts.items())


def drift_basis(
    terms: Iterable[str] | None,
    states: Sequence[str],
    inputs: Sequence[str],
    periods: Mapping[str, float],
    reach: Array,
    disturbances: Sequence[str] = (),
    curves: Mapping[str, tuple[str, ...]] | None = None,
) -> Basis:
    """Each term in the states, alone for ``f`` and times each input for ``g``.

    A list that names an input is taken as it stands. The default is the polynomials up to degree 3. ``reach``
    has the lows and the highs of the states, inputs and disturbances. The last enter as inputs do. ``curves`` has the
    formulas that take the place of some inputs.
    """
    names, causes = (*states, *inputs, *disturbances), (*inputs, *disturbances)
    if terms is None:
        spelled = centred(names, reach)
        shapes = {name: (spelled[name],) for name in inputs} | dict(curves or {})
        factors = [*itertools.chain(*shapes.values()), *(spelled[name] for name in disturbances)]
        powers = _polynomials({name: spelled[name] for name in states}, periods, caps.BASIS_TERMS // (len(factors) + 1))
        return Basis(_with_inputs(powers, factors), names, shapes=shapes)
    texts = check.listed(terms, "basis")
    check.count(len(texts), "The number of terms in the basis", most=caps.BASIS_TERMS)
    if isinstance(terms, str) and "," in terms and "(" not in terms.partition(",")[0]:
        raise ScbfError(f"basis must be a list of terms, as in ['1', 'x', 'x**2'], got {quote(terms)}.")
    distinct = {parse(text, names): text for text in reversed([as_text(term, "A term of the basis") for term in texts])}
    orders = {text: int(bool(term.free_symbols)) for term, text in reversed(distinct.items()) if term != 0}
    naming = {text for term, text in distinct.items() if term.has(*symbols(causes))}
    for text in sorted(naming):
        slopes(text, states, inputs, f"The term {quote(text)}", disturbances)
    named = any(term.has(*symbols(inputs)) for term in distinct)
    shapes = {} if named else {name: (name,) for name in inputs} | dict(curves or {})
    for group, factors in ((inputs, [*itertools.chain(*shapes.values())]), (disturbances, [*disturbances])):
        if not any(term.has(*symbols(group)) for term in distinct):
            plain = {text: order for text, order in orders.items() if text in distinct.values() and text not in naming}
            orders |= _with_inputs(plain, factors)
    check.count(len(orders), "The number of terms in the basis, times those for the inputs,", most=caps.BASIS_TERMS)
    return Basis(recentred(orders, names, reach), names, shapes=shapes)


def state_basis(drift: Basis, states: Sequence[str], periods: Mapping[str, float], reach: Array) -> Basis:
    """Functions of the state alone: low polynomials, absolute values, and what the drift's basis adds."""
    spelled = centred(states, reach[:, : len(states)])
    orders = _polynomials(spelled, periods, 120)
    orders |= {f"abs({spelled[name].strip('()')})": 2 for name in states if name not in periods}
    known, allowed = {parse(term, tuple(states)) for term in orders}, set(symbols(states))
    for term, order in itertools.islice(drift.orders.items(), 60):
        if (expression := parse(term, drift.names)) not in known and expression.free_symbols <= allowed and order:
            orders[term] = order + 1
    return Basis(orders, tuple(states))


def misfit_basis(drift: Basis, states: Sequence[str], periods: Mapping[str, float], points: Array) -> Basis:
    """The shapes that a misfit may take: polynomials about the mean of the data, alone and times each input.

    Any local terms that the drift was offered are among them.
    """
    means, spreads = points.mean(axis=0).tolist(), points.std(axis=0).tolist()
    spelled = {
        name: about(name, round(mean, 2 - math.floor(math.log10(spread))) if spread else mean)
        for name, mean, spread in zip(drift.names, means, spreads, strict=True)
    }
    inputs = [spelled[name] for name in drift.names[len(states) :]]
    powers = _polynomials({name: spelled[name] for name in states}, periods, 600 // (len(inputs) + 1))
    local = [term for term, order in drift.orders.items() if order == _LOCAL]
    return Basis(_with_inputs(powers, inputs), drift.names).plus(local)


def _with_inputs(orders: Mapping[str, int], inputs: Sequence[str]) -> dict[str, int]:
    varying = {term: order for term, order in orders.items() if order}
    products = {f"{as_factor(term)}*{u}": order + 1 for u in inputs for term, order in varying.items()}
    return {**orders, **dict.fromkeys(inputs, 1), **products}


def _polynomials(states: Mapping[str, str], periods: Mapping[str, float], most: int) -> dict[str, int]:
    """Monomials up to degree 3, or the highest that keeps them within ``most``. An angle enters by sine and cosine."""
    variables = []
    for name, spelled in states.items():
        turns = math.tau / periods.get(name, math.tau)
        angle = name if abs(turns - 1) < 1e-4 else f"{turns!r}*{name}"
        variables += [f"sin({angle})", f"cos({angle})"] if name in periods else [spelled]
    top = next((degree for degree in (3, 2) if math.comb(len(variables) + degree, degree) <= most), 1)
    orders = {"1": 0}
    for degree in range(1, top + 1):
        for factors in itertools.combinations_with_replacement(variables, degree):
            powers = collections.Counter(factors)
            if all(power == 1 for factor, power in powers.items() if factor.startswith("cos(")):  # cos**2 = 1 - sin**2
                orders["*".join(factor if p == 1 else f"{factor}**{p}" for factor, p in powers.items())] = degree
    return orders
