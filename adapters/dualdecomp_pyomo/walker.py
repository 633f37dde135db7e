"""Read Pyomo expressions into sums, noting each input that was looked at."""

import math
from typing import Any

from pyomo.core.expr import numeric_expr as nodes

from dualdecomp_pyomo import algebra
from dualdecomp_pyomo.errors import TermError, check_deadline
from dualdecomp_pyomo.functions import add_exponentiation, add_function
from dualdecomp_pyomo.inputs import FREE, Inputs
from dualdecomp_pyomo.recursion import Call, run
from dualdecomp_pyomo.sums import Atom, Kind, Sum

# The roles of nodes. Those up to `_PARAMETER` are leaves.
_VARIABLE, _NUMBER, _PARAMETER, _MONOMIAL, _LINEAR, _SUM, _NAMED, _NEGATION = range(8)
_PRODUCT, _QUOTIENT, _POWER, _BRANCH, _FUNCTION = range(8, 13)
_CONSTANTS = (_NUMBER, _PARAMETER)

_OPERATIONS = (
    (nodes.MonomialTermExpression, _MONOMIAL),
    (nodes.LinearExpression, _LINEAR),
    (nodes.SumExpression, _SUM),
    (nodes.NegationExpression, _NEGATION),
    (nodes.ProductExpression, _PRODUCT),
    (nodes.DivisionExpression, _QUOTIENT),
    (nodes.PowExpression, _POWER),
    (nodes.Expr_ifExpression, _BRANCH),
)
_ROLES: dict[type, int] = {}
_NODES_BETWEEN_CLOCKS = 4096

#: Nodes that are still to be added to a sum, with their weights.
_Pending = list[tuple[Any, float]]
#: Linear terms with a mutable factor, by their weight.
Prices = dict[float, list[Any]]


def _role(node: Any) -> int:
    role = _ROLES.get(type(node))
    if role is not None:
        return role
    if not hasattr(node, "is_expression_type"):
        role = _NUMBER
    elif node.is_named_expression_type():
        role = _NAMED
    elif not node.is_expression_type():
        role = _VARIABLE if node.is_variable_type() else _PARAMETER
    else:
        role = next((role for base, role in _OPERATIONS if isinstance(node, base)), _FUNCTION)
    _ROLES[type(node)] = role
    return role


class Walker:
    """Serves one pass over a model, during which no input changes."""

    def __init__(self, inputs: Inputs, deadline: float = math.inf) -> None:
        self._inputs = inputs
        self._deadline = deadline
        self._nodes = 0
        self._reads: list[int] = []
        self._unpriced: Sum | None = None
        self._prices: Prices = {}
        self._met: dict[int, Any] = {}
        self._shared: dict[int, tuple[Sum, list[int]]] = {}

    def read(self, expression: Any) -> tuple[Sum, list[int]]:
        """Return the expression's normal form, and the keys of the inputs that it depends on."""
        self._reads = []
        return run(self._expand(expression)), self._reads

    def read_without_prices(self, expression: Any) -> tuple[Sum, list[int], Prices]:
        """Read an expression, but set aside the linear terms that have a mutable factor.

        Those change most often, and can be read again without the rest.
        """
        self._reads, self._unpriced, self._prices = [], Sum(), {}
        total = run(self._expand(expression, total=self._unpriced))
        return total, self._reads, self._prices

    def read_prices(self, prices: Prices) -> tuple[Sum, list[int]]:
        self._reads, total = [], Sum()
        for weight, terms in prices.items():
            products: _Pending = []
            self._add_terms(total, weight, terms, products)
            for product, _ in products:
                total.add(weight, run(self._expand(product)))
        return total, self._reads

    def _expand(self, root: Any, share_root: bool = True, total: Sum | None = None) -> Call[Sum]:
        """Pass weights down through sums and constant factors, so that each term is added once."""
        total = total or Sum()
        pending: _Pending = [(root, 1.0)]
        while pending:
            node, weight = pending.pop()
            role = _role(node)
            self._nodes += 1
            if not self._nodes % _NODES_BETWEEN_CLOCKS:
                check_deadline(self._deadline)
            if role <= _MONOMIAL:
                self._add_terms(total, weight, (node,), pending)
            elif role == _LINEAR:
                self._add_terms(total, weight, node.args, pending)
            elif role == _NEGATION:
                pending.append((node.arg(0), -weight))
            elif role == _PRODUCT and total is self._unpriced and _is_priced(node):
                self._prices.setdefault(weight, []).append(node)
            elif id(node) in self._met and (share_root or node is not root):
                total.add(weight, (yield from self._expand_shared(node)))
            else:
                self._met[id(node)] = node
                if role > _NAMED:
                    yield from self._add_operation(total, weight, node, role, pending)
                else:
                    terms = node.args if role == _SUM else (self._content(node),)
                    self._add_terms(total, weight, terms, pending)
        if 0.0 in total.linear.values():  # x - x is a constant
            total.linear = {key: a for key, a in total.linear.items() if a}
        return total

    def _expand_shared(self, node: Any) -> Call[Sum]:
        """Keep what is met twice: a recurrence that uses its state twice would take for ever."""
        if id(node) not in self._shared:
            outer, self._reads = self._reads, []
            total = yield self._expand(node, share_root=False)
            self._shared[id(node)] = total, list(set(self._reads))
            self._reads = outer
        shared, reads = self._shared[id(node)]
        self._reads += reads
        return shared

    def _add_terms(self, total: Sum, weight: float, terms: Any, pending: _Pending) -> None:
        """Add the terms that are a leaf or a multiple of a variable, and put off the others."""
        inputs, linear, note = self._inputs, total.linear, self._reads.append
        keys, held, later = inputs.keys, inputs.held, []
        for term in terms:
            role, factor = _ROLES.get(type(term)) or _role(term), weight
            if role == _MONOMIAL:
                coefficient, variable = term.args
                if type(coefficient) is float or type(coefficient) is int:
                    factor *= coefficient
                elif total is self._unpriced and _is_mutable(coefficient):
                    self._prices.setdefault(weight, []).append(term)
                    continue
                elif (number := self._number(coefficient)) is not None:
                    factor *= number
                else:
                    later.append((nodes.ProductExpression(term.args), weight))
                    continue
            elif role == _VARIABLE:
                variable = term
            elif role <= _PARAMETER:
                total.add_constant(weight * self._leaf_value(term, role))
                continue
            else:
                later.append((term, weight))
                continue
            key = keys.get(id(variable))
            if key is None:
                key = inputs.add_variable(variable)
            note(key)
            if held[key] is FREE:
                if factor:
                    linear[key] = linear.get(key, 0.0) + factor
            elif held[key] is None:
                raise TermError(variable, "is fixed but has no value. Give it one, or unfix it.")
            elif math.isnan(number := float(held[key])):
                raise TermError(variable, "is fixed at NaN. Give it a number, or unfix it.")
            else:
                total.add_constant(factor * number)
        pending += reversed(later)

    def _add_operation(
        self, total: Sum, weight: float, node: Any, role: int, pending: _Pending
    ) -> Call[None]:
        args = node.args
        if role == _FUNCTION:
            operands = []
            for arg in args:
                operands.append(self._flat(arg) or (yield self._expand(arg)))
            is_external = isinstance(node, nodes.ExternalFunctionExpression)
            if is_external and all(u.is_constant for u in operands):  # it may change, like a Param
                total.add_constant(weight * self._leaf_value(node, _PARAMETER))
            else:
                add_function(total, weight, node, operands)
            return
        # Begin with the operand that is likely to be constant, and may make the rest a plain term.
        first, second = args[:2]
        if role in (_QUOTIENT, _POWER) or (role == _PRODUCT and _role(second) in _CONSTANTS):
            first, second = second, first
        u = self._flat(first) or (yield self._expand(first))
        if role == _BRANCH:
            if u.is_constant:
                pending.append((args[1 if u.constant else 2], weight))
            else:
                total.add_atom(weight, Atom(Kind.UNKNOWN, (), node))
        elif role == _PRODUCT and u.is_constant:
            pending.append((second, weight * u.constant))
        elif role == _QUOTIENT and u.is_constant:
            if not u.constant:
                raise TermError(node, "divides by zero. Change the data that it divides by.")
            pending.append((second, weight / u.constant))
        else:
            v = u if second is first else self._flat(second) or (yield self._expand(second))
            if role == _PRODUCT:
                algebra.add_product(total, weight, u, v, node)
            elif role == _QUOTIENT:
                algebra.add_quotient(total, weight, v, u, node)
            else:
                add_exponentiation(total, weight, v, u, node)

    def _flat(self, node: Any) -> Sum | None:
        """Return the sum of a leaf without the cost of a call, and None for any other node."""
        role = _role(node)
        if role in _CONSTANTS:
            return Sum(self._leaf_value(node, role))
        if role == _VARIABLE:
            self._add_terms(total := Sum(), 1.0, (node,), [])
            return total
        return None

    def _number(self, node: Any) -> float | None:
        role = _role(node)
        return self._leaf_value(node, role) if role in _CONSTANTS else None

    def _leaf_value(self, leaf: Any, role: int) -> float:
        if role == _NUMBER:
            try:
                return float(leaf)
            except (TypeError, ValueError, OverflowError):
                raise TermError(repr(leaf), "is not a real number. Replace it by one.") from None
        key = self._inputs.keys.get(id(leaf)) or self._inputs.add_parameter(leaf)
        self._reads.append(key)
        if (number := self._inputs.numbers[key]) is None:
            raise TermError(leaf, "has no numerical value. Give it one.")
        if math.isnan(number):
            raise TermError(leaf, "is NaN. Replace it by a finite number.")
        return number

    def _content(self, named: Any) -> Any:
        self._reads.append(self._inputs.keys.get(id(named)) or self._inputs.add_named(named))
        if (content := named.arg(0)) is None:
            raise TermError(named.name, "has no expression. Give it one.")
        return content


def _is_mutable(factor: Any) -> bool:
    return _role(factor) != _NUMBER and not factor.is_potentially_variable()


def _is_priced(product: Any) -> bool:
    a, b = product.args
    return (_role(b) == _LINEAR and _is_mutable(a)) or (_role(a) == _LINEAR and _is_mutable(b))
