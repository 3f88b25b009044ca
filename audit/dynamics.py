"""Random dynamics, put together from blocks of one to four states."""

import math

import numpy as np

from .plant import Factor, Swell, Term

SIZES = {"direct": 1, "chain": 2, "pendulum": 2, "triple": 3, "cart": 4, "springs": 4, "fast": 1, "lag": 1, "phase": 1}


def power(state: int, k: int = 1) -> tuple[Factor, ...]:
    return (Factor("power", state, k),)


class Dynamics:
    """Draws the blocks of a layout such as "chain+fast", on states in shuffled order.

    Attributes:
        noise: The level of each state's noise.
        positions: The states that constraints may name. The inputs can always steer the first.
    """

    def __init__(self, rng: np.random.Generator, layout: str) -> None:
        self.blocks = blocks = layout.split("+")
        n = sum(SIZES[block] for block in blocks)
        self.rng, self.inputs = rng, 0
        self.terms: list[Term] = []
        self.swells: list[Swell] = []
        self.positions: list[int] = []
        self.noise, self.periodic = np.zeros(n), np.zeros(n, bool)
        free = rng.permutation(n).tolist()
        for block in blocks:
            getattr(self, block)(*(free.pop() for _ in range(SIZES[block])))
        if self.inputs == 1 and rng.random() < 0.25:
            self.terms.append(Term(self.driven, rng.uniform(-0.7, 0.7), input=1))
            self.inputs = 2
        if not self.swells and rng.random() < 0.35:
            source = int(rng.choice(np.flatnonzero(~self.periodic)))
            self.swells.append(Swell(self.driven, source, rng.uniform(0.3, 1.2), rng.choice([0.5, 0.5, 1.0])))

    def direct(self, x: int) -> None:
        """A state that an input drives."""
        self._drive(x, self.rng.uniform(1, 2))
        self._bend(x, x)
        if self.positions:
            self.terms.append(Term(x, self.rng.uniform(-0.3, 0.3), power(self.positions[0]) + power(x)))
            self.terms.append(Term(x, self.rng.uniform(-0.4, 0.4), input=0))
        self.positions.append(x)

    def chain(self, p: int, v: int) -> None:
        """A double integrator, with a force that depends on the position."""
        self._integrate(p, v)
        self._drive(v, self.rng.uniform(1.5, 3))
        self._bend(v, p)
        self.positions.append(p)

    def pendulum(self, angle: int, v: int) -> None:
        """Upright or hanging, with an angle that wraps."""
        self._integrate(angle, v)
        self._drive(v, self.rng.uniform(1.5, 3))
        self.terms.append(Term(v, self.rng.uniform(-0.8, 1.2), (Factor("sin", angle, math.pi),)))
        self.periodic[angle] = True
        self.positions.append(angle)

    def triple(self, p: int, v: int, a: int) -> None:
        """Three integrators."""
        self._integrate(p, v)
        self._integrate(v, a)
        self._drive(a, self.rng.uniform(3, 5))
        self.positions.append(p)

    def cart(self, p: int, v: int, tilt: int, spin: int) -> None:
        """A pole on a cart: one input must hold both, and the pole is unstable."""
        self._integrate(p, v)
        self._integrate(tilt, spin)
        push, fall = self.rng.uniform(1, 1.5), self.rng.uniform(1.5, 3)
        self.terms.append(Term(v, push, input=self.inputs))
        self.terms.append(Term(spin, -self.rng.uniform(3, 4) * push, (Factor("cos", tilt, 0.5),), self.inputs))
        self.terms.append(Term(spin, 2 * fall, (Factor("sin", tilt, 0.5),)))
        self.noise[[v, spin]], self.noise[[p, tilt]] = self.rng.uniform(0.03, 0.1, 2), 0.0
        self.driven, self.inputs = spin, self.inputs + 1
        self.positions += [p, tilt]

    def springs(self, p: int, v: int, q: int, s: int) -> None:
        """A mass that an input reaches only through a spring, from another mass. It rings when pushed in time."""
        stiffness = self.rng.uniform(1, 3)
        self._integrate(p, v)
        self._integrate(q, s)
        self._drive(s, self.rng.uniform(2, 3))
        for speed, own, other, share in ((v, p, q, 1.0), (s, q, p, 0.3)):
            self.terms += [Term(speed, -share * stiffness, power(own)), Term(speed, share * stiffness, power(other))]
        self.terms.append(Term(v, -self.rng.uniform(0.2, 0.6), power(v)))
        self.noise[v] = self.rng.uniform(0.02, 0.08)
        self.positions += [p, q]

    def couple(self) -> None:
        """Let each position pull a little on the state that was last driven."""
        for position in self.positions:
            if not self.periodic[position]:
                self.terms.append(Term(self.driven, self.rng.uniform(-0.2, 0.2), power(position)))

    def fast(self, w: int) -> None:
        """A state that no input reaches, which jitters and sets how loud the driven state's noise is."""
        rate = self.rng.uniform(2, 6)
        self.terms.append(Term(w, -rate, power(w)))
        self.noise[w] = self.rng.uniform(0.12, 0.19) * math.sqrt(2 * rate * (1 - 0.05 * rate))  # far from its edges
        self.noise[self.driven] *= 0.4
        self.swells.append(Swell(self.driven, w, self.rng.uniform(4, 25), self.rng.choice([0.5, 1.0])))

    def lag(self, y: int) -> None:
        """A state that follows the first position, and acts back on the driven state."""
        rate = self.rng.uniform(0.7, 2)
        self.terms.append(Term(y, -rate, power(y)))
        self.terms.append(Term(y, rate * self.rng.uniform(-1, 1), power(self.positions[0], self.rng.choice([1, 1, 3]))))
        self.terms.append(Term(self.driven, self.rng.uniform(-0.4, 0.4), power(y)))
        self.noise[y] = self.rng.uniform(0.05, 0.2)
        self.positions.append(y)

    def phase(self, angle: int) -> None:
        """An angle that turns by itself, and shakes the driven state."""
        self.terms.append(Term(angle, self.rng.uniform(0.3, 1.2)))
        self.terms.append(Term(self.driven, self.rng.uniform(0.2, 0.7), (Factor("cos", angle, math.pi),)))
        self.noise[angle], self.periodic[angle] = self.rng.uniform(0.03, 0.15), True

    def _drive(self, x: int, gain: float) -> None:
        gain *= self.rng.choice([-1, 1])
        self.terms.append(Term(x, gain, input=self.inputs))
        if self.rng.random() < 0.25:
            self.terms.append(Term(x, gain * self.rng.uniform(-0.35, 0.35), power(x), self.inputs))
        self.noise[x] = self.rng.uniform(0.07, 0.28)
        self.driven, self.inputs = x, self.inputs + 1

    def _integrate(self, p: int, v: int) -> None:
        self.terms.append(Term(p, self.rng.uniform(0.7, 1.5), power(v)))
        self.noise[p] = self.rng.choice([0, self.rng.uniform(0.02, 0.08)])

    def _bend(self, x: int, source: int) -> None:
        """Up to three terms of drift, each as likely to be unstable as stable."""
        wave = (Factor(self.rng.choice(["sin", "cos"]), source, self.rng.uniform(1.5, 5)),)
        shapes = [(), power(source), power(x), power(source, 2), power(source, 3), wave]
        for i in self.rng.permutation(len(shapes))[: self.rng.integers(4)]:
            self.terms.append(Term(x, self.rng.uniform(-0.5, 0.5), shapes[i]))
