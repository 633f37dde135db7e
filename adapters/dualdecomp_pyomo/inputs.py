"""Everything mutable that an expression was read from, and what it held at the time.

Pyomo's expression trees never change, except at variables, Params and named Expressions. So a
sum stays true for as long as those hold the same.
"""

from typing import Any

from pyomo.core.expr.numvalue import value

#: What a variable holds when it is not fixed.
FREE: Any = object()


class Inputs:
    """Gives each input a key: from 0 up for variables, and from -1 down for the others."""

    def __init__(self) -> None:
        self.keys: dict[int, int] = {}  #: by `id`; the lists below keep the objects alive
        self.variables: list[Any] = []
        self.held: list[Any] = []  #: for each variable, its fixed value or `FREE`
        self._parameters: dict[int, Any] = {}
        self.numbers: dict[int, float | None] = {}  #: the value of each parameter, by key
        self._named: dict[int, tuple[Any, Any]] = {}

    def add_variable(self, variable: Any) -> int:
        key = self.keys[id(variable)] = len(self.variables)
        self.variables.append(variable)
        self.held.append(variable.value if variable.fixed else FREE)
        return key

    def add_parameter(self, parameter: Any) -> int:
        key = self.keys[id(parameter)] = ~len(self.keys)
        self._parameters[key] = parameter
        self.numbers[key] = _number(parameter)
        return key

    def add_named(self, expression: Any) -> int:
        key = self.keys[id(expression)] = ~len(self.keys)
        self._named[key] = expression, expression.arg(0)
        return key

    def refresh(self) -> set[int]:
        """Read all inputs again, and return the keys of those that changed."""
        changed: set[int] = set()
        held = [variable.value if variable.fixed else FREE for variable in self.variables]
        if held != self.held:
            changed.update(key for key, old in enumerate(self.held) if old != held[key])
            self.held = held
        for key, parameter in self._parameters.items():
            if (number := _number(parameter)) != self.numbers[key]:
                self.numbers[key] = number
                changed.add(key)
        for key, (expression, content) in self._named.items():
            if expression.arg(0) is not content:
                self._named[key] = expression, expression.arg(0)
                changed.add(key)
        return changed


def _number(parameter: Any) -> float | None:
    try:
        number = parameter(exception=False)
        if type(number) is float:
            return number
        if getattr(number, "size", None) == 1:
            number = number.item()
        return float(value(number, exception=False))
    except (ArithmeticError, TypeError, ValueError):
        return None
