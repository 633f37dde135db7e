"""Prove a sum convex or concave by the rules of composition, and replace it by an affine one.

`side` is 1 where a convex function is needed, which is then bounded from above, and -1 where a
concave one is. An argument inherits the side if its function increases and gets the other one if
it decreases; otherwise it has to be affine.
"""

import math
from typing import Any, NamedTuple, NoReturn

from dualdecomp_pyomo.algebra import MOST_MONOMIALS, check_expansion
from dualdecomp_pyomo.epigraphs import Epigraphs, rounded_scale
from dualdecomp_pyomo.errors import TermError, check_deadline, quote
from dualdecomp_pyomo.ranges import Ranges, magnitudes, typical_size
from dualdecomp_pyomo.recursion import Call, run
from dualdecomp_pyomo.squares import IndefiniteError, Squares, scaled_roots, split_squares
from dualdecomp_pyomo.sums import ONE, Atom, Kind, Sum, combine

#: In the objective, the square of a longer sum gets a column of its own, to keep H sparse.
_LONGEST_EXPANDED = 8
#: So does the square of a sum with a larger offset, which would cancel digits when multiplied out.
_LARGEST_OFFSET = 1e4
_SHAPE = {1: "convex", -1: "concave"}
_ADVICE = "Rewrite it, or use a solver for nonconvex models."
_CONE_ADVICE = (
    "If it is a cone, write x**2 + y**2 <= z**2 as sqrt(x**2 + y**2) <= z, and x**2 <= y*z as "
    "x**2/y <= z. If not, use a solver for nonconvex models."
)


class Lifted(NamedTuple):
    """A body that is affine, or quadratic for the objective, and what was added to make it so."""

    body: Sum
    added: Epigraphs | None = None


class Lifter:
    """Lifts one constraint or the objective."""

    def __init__(self, ranges: Ranges, variables: list[Any], deadline: float) -> None:
        self._deadline = deadline
        self._ranges = ranges
        self._variables = variables
        self._added = Epigraphs()
        self._bounds: dict[tuple[Atom, int], Sum] = {}
        self._outermost: Atom | None = None

    def constraint(self, body: Sum, lower: float, upper: float) -> Lifted:
        if lower == -math.inf and upper == math.inf:
            return Lifted(Sum())
        if lower != -math.inf and upper != math.inf:
            what = "an equality" if lower == upper else "a constraint with two limits"
            raise TermError(
                self._some_term(body),
                f"is nonlinear, and {what} is convex only if it is linear. "
                "Keep only the inequality that binds, if that one is convex.",
            )
        side, limit = (1, upper) if lower == -math.inf else (-1, lower)
        lifted = self._add_atoms(body.affine_part(), body, side)
        self._add_quadratic(lifted, body, side, side * (limit - body.constant))
        return Lifted(lifted, self._added)

    def objective(self, cost: Sum, sense: int) -> Lifted:
        """Lift a cost, in its own sense. The core proves the quadratic that is left convex."""
        lifted = self._add_atoms(cost.affine_part(), cost, sense)
        lifted.quadratic = dict(cost.quadratic)
        squares = [(weight, atom) for atom, weight in cost.atoms.items() if atom.is_square]
        # A square can be set apart only if the other terms do not need it to be convex.
        may_set_apart = (
            all(sense * weight > 0 for weight, _ in squares)
            and all(i == j and sense * a > 0 for (i, j), a in cost.quadratic.items())
        ) or sum(len(atom.args[0].linear) ** 2 for _, atom in squares) > MOST_MONOMIALS / 10
        for weight, atom in squares:
            check_deadline(self._deadline)
            (u,) = atom.args
            if may_set_apart and sense * weight > 0 and _is_better_apart(u):
                key = self._added.copy_of(u, atom.node)
                lifted.add_monomial(weight, key, key)
            else:
                check_expansion(u, u, atom.node)
                lifted.add_expanded(weight, u, u)
        return Lifted(lifted, self._added if self._added.terms else None)

    def _add_atoms(self, lifted: Sum, u: Sum, side: int) -> Sum:
        for atom, weight in u.atoms.items():
            if not atom.is_square:
                self._outermost = atom
                lifted.add(weight, run(self._weighted_atom(atom, weight, side)))
        self._outermost = None
        return lifted

    def _sum(self, u: Sum, side: int) -> Call[Sum]:
        if u.is_affine:
            return u
        lifted = u.affine_part()
        for atom, weight in u.atoms.items():
            if not atom.is_square:
                lifted.add(weight, (yield self._weighted_atom(atom, weight, side)))
        self._add_quadratic(lifted, u, side, 0.0)
        return lifted

    def _weighted_atom(self, atom: Atom, weight: float, side: int) -> Call[Sum]:
        check_deadline(self._deadline)
        if not math.isfinite(weight):
            raise TermError(atom.node, f"has the factor {weight}. Replace it by a finite number.")
        key = atom, side if weight > 0 else -side
        if key not in self._bounds:
            self._bounds[key] = yield from self._atom(*key)
        return self._bounds[key]

    def _atom(self, atom: Atom, side: int) -> Call[Sum]:
        added, node = self._added, atom.node
        match atom.kind:
            case Kind.POWER:
                return (yield from self._power(atom, side))
            case Kind.ABS:
                return (yield from self._abs(atom, side))
            case Kind.EXP:
                self._require_shape(atom, 1, side)
                return added.exp((yield self._sum(atom.args[0], 1)), node)
            case Kind.LOG:
                self._require_shape(atom, -1, side)
                return added.log((yield self._sum(atom.args[0], -1)), node)
            case Kind.MEAN:
                self._require_shape(atom, -1, side)
                first = yield self._sum(atom.args[0], -1)
                return added.mean(first, (yield self._sum(atom.args[1], -1)), atom.power, node)
            case Kind.MAX | Kind.LOG_SUM_EXP:
                self._require_shape(atom, 1, side)
                args = []
                for arg in atom.args:
                    args.append((yield self._sum(arg, 1)))
                return (added.maximum if atom.kind is Kind.MAX else added.log_sum_exp)(args, node)
            case Kind.ENTROPY if atom.args[0].is_affine and atom.args[1].is_affine:
                self._require_shape(atom, 1, side)
                if max(self._ranges.of(arg)[0] for arg in atom.args) < 0:
                    self._refuse_sign(atom, "the denominator in it")
                return added.entropy(atom.args[0], atom.args[1], node)
            case Kind.RATIO if atom.args[0].is_quadratic and not atom.args[0].is_affine:
                top, bottom = atom.args
                if self._ranges.of(bottom)[0] < 0:
                    self._refuse_sign(atom, "its denominator")
                doubled = scaled_roots(self._split(top, side, whole=True)[0], 4.0)
                below = yield self._sum(bottom, -1)
                return combine((side, added.squares_over(doubled, below, node)))
        self._refuse(node, "is neither convex nor concave by the rules of composition.")

    def _abs(self, atom: Atom, side: int) -> Call[Sum]:
        (u,) = atom.args
        low, high = self._ranges.of(u)
        if low >= 0 or high <= 0:
            return (yield self._sum(u if low >= 0 else combine((-1.0, u)), side))  # type: ignore[no-any-return]
        self._require_shape(atom, 1, side)
        if not u.is_affine:
            self._refuse_sign(atom, "its nonlinear argument")
        return self._added.maximum([u, combine((-1.0, u))], atom.node)

    def _power(self, atom: Atom, side: int) -> Call[Sum]:
        (u,), p = atom.args, atom.power
        if 0 < p <= 0.5 and side < 0 and (factors := self._nonnegative_factors(u)):
            mean = self._added.mean(*factors, 0.5, atom.node)
            return mean if p == 0.5 else self._added.power(mean, 2 * p, atom.node)
        is_squares = not u.is_affine and all(term.power == 2 for term in u.atoms)
        if 0.5 <= p < 1 and side > 0 and is_squares:
            norm = yield from self._norm(u, atom.node)
            return norm if p == 0.5 else self._added.power(norm, 2 * p, atom.node)
        low, high = self._ranges.of(u)
        sign = 1
        if low < 0 and high <= 0 and not p % 1:
            u, low, high, sign = combine((-1.0, u)), -high, -low, -1 if p % 2 else 1
        if low < 0 and (p > 1 or not p % 1):
            # A fractional power has no value below zero, so there the domain is the user's own.
            if not (u.is_affine and p > 1 and p % 2 != 1):
                self._refuse_sign(atom, "its denominator" if p == -1 else "its base")
            if p % 1:
                self._added.require_nonnegative(u)
        self._require_shape(atom, sign * (-1 if 0 < p < 1 else 1), side)
        base = yield self._sum(u, 1 if p > 1 else -1)
        size = rounded_scale(typical_size((low, high)), 2.0 ** (100 / max(abs(p), 1)))
        bound = self._added.power(combine((1 / size, base)), p, atom.node)
        return combine((sign * size**p, bound))

    def _nonnegative_factors(self, u: Sum) -> tuple[Sum, Sum] | None:
        """Split k x y into k x and y, if neither can be negative."""
        if len(u.quadratic) != 1 or u.constant or u.linear or u.atoms:
            return None
        (((i, j), k),) = u.quadratic.items()
        factors = Sum(0.0, {i: k}), Sum(0.0, {j: 1.0})
        is_signed = math.isfinite(k) and all(self._ranges.of(factor)[0] >= 0 for factor in factors)
        return factors if is_signed else None

    def _norm(self, u: Sum, node: Any) -> Call[Sum]:
        """Bound √u, where u is a quadratic plus squares of convex terms that are not negative."""
        squares = self._split(u, 1, whole=True)[0]
        for atom, weight in u.atoms.items():
            if not atom.is_square:
                self._require_shape(atom, 1, 1 if weight > 0 else -1)
                if self._ranges.of(atom.args[0])[0] < 0:
                    self._refuse_sign(atom, "its base")
                squares.append((weight, (yield self._sum(atom.args[0], 1))))
        return self._added.norm(scaled_roots(squares, 1.0), node)

    def _add_quadratic(self, lifted: Sum, u: Sum, side: int, room: float) -> None:
        """Add a bound on the quadratic part of u, of which `room` is a likely value if positive.

        A cone (1 + t, 1 - t, 2u) is accurate only near t = 1, so each is scaled to lie there.
        """
        if not (u.quadratic or any(atom.is_square for atom in u.atoms)):
            return
        squares, rest = self._split(u, side)
        lifted.add(side, rest)
        fills_room = room > 0 and u.is_quadratic and not (u.linear or rest.linear)
        for group in _cone_groups(squares):
            check_deadline(self._deadline)
            intervals = [(weight, self._ranges.of(root)) for weight, root in group]
            most = sum(weight * (far := magnitudes(span)[1]) * far for weight, span in intervals)
            size = min(most, room * len(group) / len(squares))
            if not (fills_room and size):
                size = max(size, sum(w * (t := typical_size(span)) * t for w, span in intervals))
            size = rounded_scale(size)
            term = self._describe_square(group[0][1])
            lifted.add(
                side * size, self._added.squares_over(scaled_roots(group, 4 / size), ONE, term)
            )

    def _split(self, u: Sum, side: int, whole: bool = False) -> tuple[Squares, Sum]:
        weights = (*u.quadratic.values(), *u.atoms.values(), *u.linear.values(), u.constant)
        if not all(map(math.isfinite, weights)):
            fault = "is in a sum with a NaN or an infinity. Replace that by a finite number."
            raise TermError(self._some_term(u), fault)
        try:
            return split_squares(u, side, whole)
        except IndefiniteError as error:
            keys = error.keys
        fault = f"keeps a quadratic from being {'a sum of squares' if whole else _SHAPE[side]}."
        advice = _ADVICE if whole else _CONE_ADVICE
        for atom, weight in u.atoms.items():
            if atom.is_square and side * weight < 0 and atom.args[0].linear.keys() >= set(keys):
                self._refuse(atom.node, fault, advice)
        crossing = (pair for pair in u.quadratic if pair[0] != pair[1] and keys[0] in pair)
        pair = next(crossing, keys * 2) if len(keys) == 1 else keys
        term = self._monomial(*pair[:2]) if pair else "the constant"
        self._refuse(term, fault, advice)

    def _require_shape(self, atom: Atom, shape: int, side: int) -> None:
        if shape != side:
            self._refuse(atom.node, "curves the wrong way for its sign and place.")

    def _refuse_sign(self, atom: Atom, part: str) -> NoReturn:
        fault = f"is convex or concave only if {part} keeps one sign, which the bounds do not show."
        self._refuse(atom.node, fault, "Give the variables bounds that show it.")

    def _refuse(self, term: Any, fault: str, advice: str = _ADVICE) -> NoReturn:
        outer = self._outermost
        place = f"in {quote(outer.node)} " if outer and outer.node is not term else ""
        raise TermError(term, f"{place}{fault} The model is not provably convex. {advice}")

    def _some_term(self, u: Sum) -> Any:
        return next(iter(u.atoms)).node if u.atoms else self._monomial(*next(iter(u.quadratic)))

    def _monomial(self, i: int, j: int) -> Any:
        x, y = self._variables[i], self._variables[j]
        return x**2 if i == j else x * y

    def _describe_square(self, root: Sum) -> Any:
        return self._monomial(key := next(iter(root.linear)), key) if root.linear else "a square"


def _is_better_apart(u: Sum) -> bool:
    if len(u.linear) > _LONGEST_EXPANDED:
        return True
    return abs(u.constant) > _LARGEST_OFFSET * max(map(abs, u.linear.values()))


def _cone_groups(squares: Squares) -> list[Squares]:
    """One cone for squares that are few or overlap; else one each, so that blocks stay apart."""
    keys = {key for _, root in squares for key in root.linear}
    entries = sum(len(root.linear) for _, root in squares)
    if squares and 4 * entries >= len(squares) * len(keys):
        return [squares]
    return [[square] for square in squares]
