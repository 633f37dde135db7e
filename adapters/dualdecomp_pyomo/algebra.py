"""Products, quotients, powers and logarithms of sums, brought to the normal form.

Each function adds `weight` times its result to `total`. They rewrite by identities that keep
the domain, so that x * log(x) becomes one atom; whether an atom is convex is decided later.
"""

import math
from typing import Any

from dualdecomp_pyomo.errors import TermError
from dualdecomp_pyomo.sums import ONE, ROUNDING, Atom, Kind, Sum, combine, in_terms_of

#: The most monomials that one product may be multiplied out to.
MOST_MONOMIALS = 10_000_000


def add_product(total: Sum, weight: float, u: Sum, v: Sum, node: Any) -> None:
    if u.is_constant:
        total.add(weight * u.constant, v)
    elif v.is_constant:
        total.add(weight * v.constant, u)
    elif u.is_affine and v.is_affine:
        _add_affine_product(total, weight, u, v, node)
    elif not (
        _add_joined_powers(total, weight, u, v, node)
        or _add_joined_exponentials(total, weight, u, v, node)
        or _add_entropies(total, weight, u, v, node)
        or _add_entropies(total, weight, v, u, node)
        or _add_raised_powers(total, weight, u, v, node)
        or _add_raised_powers(total, weight, v, u, node)
        or _add_mean(total, weight, u, v, node)
    ):
        total.add_atom(weight, Atom(Kind.UNKNOWN, (), node))


def add_quotient(total: Sum, weight: float, u: Sum, v: Sum, node: Any) -> None:
    """Add u / v, where v is not constant."""
    if u.is_constant:
        add_power(total, weight * u.constant, v, -1.0, node)
    elif parts := in_terms_of(u, v):
        total.add_constant(weight * parts[0])
        add_power(total, weight * parts[1], v, -1.0, node)
    else:
        total.add_atom(weight, Atom(Kind.RATIO, (u, v), node))


def add_power(total: Sum, weight: float, u: Sum, p: float, node: Any) -> None:
    """Add uᵖ, where u is not constant."""
    if not math.isfinite(p):
        raise TermError(node, f"has the exponent {p}. Replace it by a finite number.")
    if p == 0:
        total.add_constant(weight)
    elif p == 1:
        total.add(weight, u)
    elif p == 2 and not u.constant and len(u.linear) == 1 and u.is_affine:
        total.add_expanded(weight, u, u)
    elif u.atoms and (exponent := _exponent(u)):
        total.add_atom(weight, Atom(Kind.EXP, (combine((p, exponent)),), node))
    else:
        total.add_atom(weight, Atom(Kind.POWER, (u,), node, p))


def add_log(total: Sum, weight: float, u: Sum, node: Any) -> None:
    """Add log u, where u is not constant."""
    if exponents := _exponents(u):
        if len(exponents) == 1:
            total.add(weight, exponents[0])
        else:
            total.add_atom(weight, Atom(Kind.LOG_SUM_EXP, exponents, node))
        return
    if not u.constant and (only := u.only_atom()):
        atom, k = only
        if k > 0 and atom.power == -1 and (exponents := _exponents(atom.args[0])):
            total.add_constant(weight * math.log(k))  # the logarithm of a sigmoid
            total.add_atom(-weight, Atom(Kind.LOG_SUM_EXP, exponents, node))
            return
    total.add_atom(weight, Atom(Kind.LOG, (u,), node))


def check_expansion(u: Sum, v: Sum, node: Any) -> None:
    """Refuse a product that would fill the memory when multiplied out."""
    if (count := len(u.linear) * len(v.linear)) > MOST_MONOMIALS:
        raise TermError(
            node,
            f"multiplies out to {count:,} terms, and the limit is {MOST_MONOMIALS:,}. "
            "Give each long sum a variable of its own, set by an equality.",
        )


def _add_affine_product(total: Sum, weight: float, u: Sum, v: Sum, node: Any) -> None:
    may_be_square = len(u.linear) > 1 or (u.constant and v.constant)
    if may_be_square and (parts := in_terms_of(u, v)):  # a square stays as sparse as it was written
        add_power(total, weight * parts[0], v, 2.0, node)
        total.add(weight * parts[1], v)
    else:
        check_expansion(u, v, node)
        total.add_expanded(weight, u, v)


def _as_power(u: Sum) -> tuple[float, Sum, float]:
    """Return k, v and p with u = k vᵖ."""
    if not u.constant:
        if (only := u.only_atom()) and only[0].kind is Kind.POWER:
            return only[1], only[0].args[0], only[0].power
        if len(u.quadratic) == 1 and not (u.linear or u.atoms):
            (((i, j), k),) = u.quadratic.items()
            if i == j:
                return k, Sum(0.0, {i: 1.0}), 2.0
    return 1.0, u, 1.0


def _add_joined_powers(total: Sum, weight: float, u: Sum, v: Sum, node: Any) -> bool:
    """Try wᵖ wʳ = wᵖ⁺ʳ, as in x * x * x."""
    (a, w, p), (b, base, r) = _as_power(u), _as_power(v)
    if p % 1 and r % 1:
        return False  # sqrt(x) * sqrt(x) is not x: it has a smaller domain
    if p % 1:
        w, p, base, r = base, r, w, p
    parts = (1.0, 0.0) if w is base else in_terms_of(w, base)
    if not parts or parts[1] or p < 0 or r < 0:
        return False
    add_power(total, weight * a * b * parts[0] ** p, base, p + r, node)
    return True


def _add_raised_powers(total: Sum, weight: float, u: Sum, v: Sum, node: Any) -> bool:
    """Try to multiply an affine u into a sum of its own powers, as in x * (1 + (x / c)**4)."""
    if not u.is_affine or any(i != j for i, j in v.quadratic):
        return False
    if any(atom.kind is not Kind.POWER or atom.power < 0 for atom in v.atoms):
        return False
    powers = [(k, atom.args[0], atom.power) for atom, k in v.atoms.items()]
    powers += [(k, Sum(0.0, {i: 1.0}), 2.0) for (i, _), k in v.quadratic.items()]
    product = Sum()
    for k, base, p in powers:
        if not (parts := in_terms_of(u, base)):
            return False
        add_power(product, k * parts[0], base, p + 1, node)
        add_power(product, k * parts[1], base, p, node)
    add_product(product, 1.0, u, v.affine_part(), node)
    total.add(weight, product)
    return True


def _add_mean(total: Sum, weight: float, u: Sum, v: Sum, node: Any) -> bool:
    """Try to read a Cobb-Douglas product of roots as a root of their bases' geometric mean."""
    (a, w, p), (b, base, r) = _as_power(u), _as_power(v)
    if not (0 < p < 1 and 0 < r < 1 and p + r <= 1 + ROUNDING):
        return False
    mean = Sum()
    mean.add_atom(1.0, Atom(Kind.MEAN, (w, base), node, p / (p + r)))
    add_power(total, weight * a * b, mean, 1.0 if p + r >= 1 - ROUNDING else p + r, node)
    return True


def _add_joined_exponentials(total: Sum, weight: float, u: Sum, v: Sum, node: Any) -> bool:
    """Try eᵃ eᵇ = eᵃ⁺ᵇ."""
    if (a := _exponent(u)) and (b := _exponent(v)):
        total.add_atom(weight, Atom(Kind.EXP, (combine((1.0, a), (1.0, b)),), node))
        return True
    return False


def _add_entropies(total: Sum, weight: float, u: Sum, v: Sum, node: Any) -> bool:
    """Try to read u v as an affine u times logarithms that each make an entropy with it."""
    if not u.is_affine or v.quadratic:
        return False
    product = Sum()
    for atom, k in v.atoms.items():
        if atom.kind is not Kind.LOG or not _add_times_log(product, k, u, atom, node):
            return False
    add_product(product, 1.0, u, v.affine_part(), node)
    total.add(weight, product)
    return True


def _add_times_log(total: Sum, weight: float, u: Sum, log: Atom, node: Any) -> bool:
    (w,) = log.args
    if parts := in_terms_of(u, w):
        total.add_atom(weight * parts[0], Atom(Kind.ENTROPY, (w, ONE), node))
        total.add_atom(weight * parts[1], log)
        return True
    if not (only := w.only_atom()) or not (only[0].kind is Kind.RATIO or only[0].power == -1):
        return False
    top, bottom = (ONE, *only[0].args)[-2:]
    top = combine((only[1], top), (w.constant, bottom))
    for sign, a, b in ((1.0, top, bottom), (-1.0, bottom, top)):
        if (parts := in_terms_of(u, a)) and not parts[1]:
            total.add_atom(sign * weight * parts[0], Atom(Kind.ENTROPY, (a, b), node))
            return True
    return False


def _exponents(u: Sum) -> tuple[Sum, ...]:
    """Return the aᵢ with u = Σ exp aᵢ, or nothing if u is not of that form."""
    if u.linear or u.quadratic or not u.constant >= 0:
        return ()
    if not all(atom.kind is Kind.EXP and k > 0 for atom, k in u.atoms.items()):
        return ()
    found = [Sum(math.log(u.constant))] if u.constant else []
    found += [combine((1.0, atom.args[0]), constant=math.log(k)) for atom, k in u.atoms.items()]
    return tuple(found)


def _exponent(u: Sum) -> Sum | None:
    """Return the a with u = exp a, if there is one."""
    found = _exponents(u) if len(u.atoms) == 1 and not u.constant else ()
    return found[0] if found else None
