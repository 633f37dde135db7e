"""The normal form of an expression: a polynomial of degree two, plus weighted atoms."""

import math
from enum import Enum, auto
from typing import Any

#: Relative differences up to this are put down to rounding.
ROUNDING = 2.0**-50


class Kind(Enum):
    """The function that an atom applies to its arguments u, v, ..."""

    POWER = auto()  #: uᵖ
    EXP = auto()
    LOG = auto()
    ABS = auto()
    MAX = auto()
    ENTROPY = auto()  #: u log(u / v)
    LOG_SUM_EXP = auto()
    RATIO = auto()  #: u / v
    MEAN = auto()  #: uᵖ v¹⁻ᵖ
    UNKNOWN = auto()


class Atom:
    """One nonlinear function of sums. `node` is the user's expression, kept for messages."""

    __slots__ = ("args", "kind", "node", "power")

    def __init__(self, kind: Kind, args: "tuple[Sum, ...]", node: Any, power: float = 0.0) -> None:
        self.kind = kind
        self.args = args
        self.node = node
        self.power = power

    @property
    def is_square(self) -> bool:
        """Whether this is the square of an affine function."""
        return self.power == 2 and self.args[0].is_affine


class Sum:
    """constant + Σ linear[i] xᵢ + Σ quadratic[i, j] xᵢ xⱼ + Σ atoms[f] f, where i ≤ j.

    Only the code that creates a sum adds to it; once handed on, it may be shared.
    """

    __slots__ = ("atoms", "constant", "linear", "quadratic", "size")

    def __init__(self, constant: float = 0.0, linear: dict[int, float] | None = None) -> None:
        self.constant = constant
        self.size = abs(constant)  #: of the numbers that were added up to `constant`
        self.linear = {} if linear is None else linear
        self.quadratic: dict[tuple[int, int], float] = {}
        self.atoms: dict[Atom, float] = {}

    @property
    def is_affine(self) -> bool:
        return not (self.quadratic or self.atoms)

    @property
    def is_constant(self) -> bool:
        return not (self.linear or self.quadratic or self.atoms)

    @property
    def is_quadratic(self) -> bool:
        """Whether the degree is two at most."""
        return all(atom.is_square for atom in self.atoms)

    def only_atom(self) -> tuple[Atom, float] | None:
        """Return the atom and its weight, if there is one atom and else only a constant."""
        if len(self.atoms) != 1 or self.linear or self.quadratic:
            return None
        return next(iter(self.atoms.items()))

    def affine_part(self) -> "Sum":
        part = Sum(self.constant, dict(self.linear))
        part.size = self.size
        return part

    def add_constant(self, number: float) -> None:
        self.constant += number
        self.size += abs(number)

    def add_atom(self, weight: float, atom: Atom) -> None:
        _accumulate(self.atoms, atom, weight)

    def add_monomial(self, weight: float, i: int, j: int) -> None:
        _accumulate(self.quadratic, (i, j) if i <= j else (j, i), weight)

    def add(self, weight: float, other: "Sum") -> None:
        """Add `weight` times `other`."""
        if not weight:
            return
        self.constant += weight * other.constant
        self.size += abs(weight) * other.size
        linear = self.linear
        for i, coefficient in other.linear.items():
            linear[i] = linear.get(i, 0.0) + weight * coefficient
        for pair, coefficient in other.quadratic.items():
            _accumulate(self.quadratic, pair, weight * coefficient)
        for atom, coefficient in other.atoms.items():
            _accumulate(self.atoms, atom, weight * coefficient)

    def add_expanded(self, weight: float, u: "Sum", v: "Sum") -> None:
        """Add `weight` times the product of two affine sums, multiplied out."""
        linear = self.linear
        for i, a in u.linear.items():
            for j, b in v.linear.items():
                self.add_monomial(weight * a * b, i, j)
        for one, other in ((u, v), (v, u)):
            if factor := weight * one.constant:
                for i, a in other.linear.items():
                    linear[i] = linear.get(i, 0.0) + factor * a
        self.add_constant(weight * u.constant * v.constant)


ONE = Sum(1.0)


def _accumulate(weights: dict[Any, float], key: object, weight: float) -> None:
    # A nonlinear term of weight zero has to go, or it would be held against the model.
    if total := weights.get(key, 0.0) + weight:
        weights[key] = total
    else:
        weights.pop(key, None)


def combine(*terms: tuple[float, Sum], constant: float = 0.0) -> Sum:
    """Return a weighted sum of sums."""
    total = Sum(constant)
    for weight, term in terms:
        total.add(weight, term)
    return total


def in_terms_of(u: Sum, v: Sum) -> tuple[float, float] | None:
    """Return k and m with u = k v + m, if both sums are affine and there are such numbers."""
    if not (u.is_affine and v.is_affine and v.linear and u.linear.keys() == v.linear.keys()):
        return None
    pivot = max(v.linear, key=lambda i: abs(v.linear[i]))
    if not v.linear[pivot]:
        return None
    k = u.linear[pivot] / v.linear[pivot]
    if not all(math.isclose(a, k * v.linear[i], rel_tol=ROUNDING) for i, a in u.linear.items()):
        return None
    is_multiple = math.isclose(u.constant, k * v.constant, rel_tol=ROUNDING)
    return k, 0.0 if is_multiple else u.constant - k * v.constant
