"""Call the user's functions, and hold every answer against the constants that were declared."""

from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.form.declared import Declared
from dualdecomp.runtime.arrays import Mask, Vector

#: The relative error that a function may make, wide enough for one in single precision.
_NOISE = 1e-6


class Answers(NamedTuple):
    """All functions at one point. Arguments and gradients lie end to end."""

    arguments: Vector
    values: Vector
    gradients: Vector


class Oracle:
    """Evaluates the functions of one solve."""

    def __init__(self, functions: Sequence[Declared], lower: Vector, upper: Vector) -> None:
        self.functions = functions
        self.columns = np.concatenate([f.columns for f in functions])
        sizes = np.array([f.columns.size for f in functions])
        #: The function that each entry of `columns` belongs to.
        self.owner = np.repeat(np.arange(sizes.size), sizes)
        self.convexity = np.array([f.convexity for f in functions])
        self.smoothness = np.array([f.smoothness for f in functions])
        self.lipschitz = np.array([f.lipschitz for f in functions])
        self._starts = sizes.cumsum() - sizes
        self._parts = [slice(s, s + size) for s, size in zip(self._starts, sizes, strict=True)]
        # The largest sizes met so far tell how large the terms inside a function may be.
        self._reach = self._norms(np.minimum(upper - lower, 1)[self.columns])
        self._height, self._slope = np.zeros(sizes.size), np.zeros(sizes.size)
        self._last: Answers | None = None
        self._error_state = np.geterr()

    def __call__(self, x: Vector) -> Answers:
        arguments = x[self.columns]
        if self._last is not None and np.array_equal(arguments, self._last.arguments):
            return self._last
        answers = Answers(arguments, np.empty(len(self._parts)), np.empty(arguments.size))
        scratch = arguments.copy()  # a function may write to its argument
        with np.errstate(**self._error_state):
            for k, part in enumerate(self._parts):
                answers.values[k], answers.gradients[part] = _call(self.functions[k], scratch[part])
        self._check_finite(answers)
        self._check_constants(self._last or answers, answers)
        self._last = answers
        return answers

    def sums(self, entries: Vector) -> Vector:
        """Add up each function's entries."""
        return np.add.reduceat(entries, self._starts)

    def _norms(self, entries: Vector) -> Vector:
        return np.sqrt(self.sums(entries * entries))

    def _check_finite(self, answers: Answers) -> None:
        if not (finite := np.isfinite(answers.values + self.sums(answers.gradients))).all():
            k = int(finite.argmin())
            value, part = answers.values[k], self._parts[k]
            raise ModelError(
                f"{self.functions[k].name} returned the value {value:g} and the gradient "
                f"{_show(answers.gradients[part])} at {_show(answers.arguments[part])}. It must be "
                "free of NaN and infinity on the whole box: mend it, or narrow the bounds."
            )

    def _check_constants(self, old: Answers, new: Answers) -> None:
        """Test the inequalities that define the constants, between the last two points."""
        move, change = new.arguments - old.arguments, new.gradients - old.gradients
        distance, slope, turn = self._norms(move), self._norms(new.gradients), self._norms(change)
        self._reach = np.maximum(self._reach, self._norms(new.arguments))
        self._height = np.maximum(self._height, abs(new.values))
        self._slope = np.maximum(self._slope, slope)
        L, sigma, squared = self.smoothness, self.convexity, distance**2
        noise = _NOISE * (self._slope + L * self._reach + np.sqrt(L * self._height))
        bend = self.sums(change * move)
        if (bad := slope > self.lipschitz * (1 + _NOISE)).any():
            self._refuse(bad, "lipschitz", "a gradient of norm", slope, 1.0, new)
        if (bad := bend < sigma * squared - noise * distance).any():
            self._refuse(bad, "convexity", "a curvature of only", bend, squared, new)
        if (bad := turn > L * distance + noise).any():
            self._refuse(bad, "smoothness", "a curvature of", turn, distance, new)
        rise = new.values - old.values - self.sums(old.gradients * move)
        allowed = (L - sigma) * squared / 4 + noise * self._reach + _NOISE * self._height
        if (bad := abs(rise - (L + sigma) * squared / 4) > allowed).any():
            k = int(bad.argmax())
            raise ModelError(
                f"The values of {self.functions[k].name} do not fit its gradient and constants "
                f"between {_show(old.arguments[self._parts[k]])} and "
                f"{_show(new.arguments[self._parts[k]])}. Check the gradient, then the constants."
            )

    def _refuse(
        self, bad: Mask, constant: str, what: str, top: Vector, bottom: Vector | float, at: Answers
    ) -> NoReturn:
        k = int(bad.argmax())
        function, seen = self.functions[k], top[k] / np.broadcast_to(bottom, top.shape)[k]
        claim = f"has {constant}={getattr(function, constant):g}"
        advice = "Give a constant that holds on the whole box, or check the gradient."
        if seen < 0:
            claim, advice = "must be convex", "Check the function and its gradient."
        raise ModelError(
            f"{function.name} {claim}, but shows {what} {seen:.6g} on the way to "
            f"{_show(at.arguments[self._parts[k]])}. {advice}"
        )


def _call(declared: Declared, argument: Vector) -> tuple[float, Vector]:
    try:
        answer = declared.function(argument)
    except Exception as error:
        raise ModelError(
            f"{declared.name} raised {type(error).__name__} at {_show(argument)}: {error}"
        ) from error
    try:
        value, gradient = np.asarray(answer[0]), np.asarray(answer[1])
        if len(answer) == 2 and value.dtype.kind in "fiu" and gradient.dtype.kind in "fiu":
            return value.item(), gradient.reshape(argument.size)
    except (TypeError, ValueError, LookupError):
        pass
    raise ModelError(
        f"{declared.name} must return a pair: one real number, and a gradient with "
        f"{argument.size} entries. It returned {answer!r:.200}."
    )


def _show(vector: Vector) -> str:
    return np.array2string(vector, precision=6, threshold=8, separator=", ")
