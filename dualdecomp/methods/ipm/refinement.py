"""Check a step against the true system, and improve it by conjugate residuals."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from dualdecomp.methods.ipm.iterate import Iterate
from dualdecomp.methods.ipm.sides import Nodes, Sides, Step, optional, pull_of, right_side
from dualdecomp.runtime.arrays import EPSILON, Vector
from dualdecomp.runtime.compiled import helper, steady_kernel
from dualdecomp.runtime.lanes import (
    Lanes,
    aligned,
    larger,
    largest,
    load,
    smaller,
    splat,
    store,
    total,
)

_MOST_STEPS = 12


class Accuracy(NamedTuple):
    """Residuals of the linear system may spoil neither their own rows nor the gap."""

    share: float  #: of a node's size
    worth: float  #: and of this, once they are weighted by the point


class Refinement:
    steps = 0  #: since the factorisation
    shift = 0.0, 0.0  #: the factor's regularisation
    is_biased = False  #: it was that, and not rounding, which spoilt the last solve

    def __init__(self, at: Iterate, proximal: tuple[float, float], accuracy: Accuracy) -> None:
        self._at, self._proximal, self._accuracy = at, proximal, accuracy

    def refine(
        self, step: Step, share: float, offset: Vector, slack: float
    ) -> tuple[float, Vector | None]:
        """Return the worst ratio of a residual to its tolerance.

        If the step may have changed, also return what the slacks of the cones have to absorb.
        """
        at, system, places = self._at, self._at.system, self._at.cone_places
        if at.cones:
            at.set_conic(offset + at.cones.times(step.w[places]))
        extra = self.shift[0] - self._proximal[0], self.shift[1] - self._proximal[1]
        left, weight = at.right, at.weight
        given = at.nodes, at.sides, step, share, self._proximal, extra, self._accuracy, slack
        judge = partial(_judge, *given, at.product, left, weight)
        figures = system.multiply(step.w, at.product, at.terms, after=judge)
        ratio, bias, check = system.combined(figures, 2)
        if ratio <= 1 or not math.isfinite(check):
            return ratio if math.isfinite(check) else math.inf, None
        harmless, self.is_biased = self._set_aside(left), bias > 0.1 * ratio
        if at.has_cones:
            ratio = system.combined(
                system.each(partial(_advance, 0.0, left, left, left, left, weight)), 1
            )[0]

        w, absorbed, idle = step.w.copy(), harmless, 0
        earlier: list[tuple[Vector, Vector, Vector, float]] = []
        while ratio > 1 and idle < 2 and len(earlier) < _MOST_STEPS:
            self.steps += 1
            change, image = aligned(2, w.size)
            system.solve(left, change)
            if at.cones:
                at.set_conic(at.cones.times(change[places]))
            apply = partial(_apply, at.nodes, self._proximal, change, image)
            system.multiply(change, image, at.terms, after=apply)
            aside = self._set_aside(image)
            for its_change, its_image, its_aside, its_square in earlier:
                overlap = self._dots(its_image, image)[0] / its_square
                system.each(
                    partial(_advance, -overlap, its_change, change, -its_image, image, weight)
                )
                aside = aside - overlap * its_aside
            along, square = self._dots(left, image)
            if not 0 < square < math.inf:
                break
            earlier.append((change, image, aside, square))
            figures = system.each(partial(_advance, along / square, change, w, image, left, weight))
            latest, absorbed = system.combined(figures, 1)[0], absorbed - along / square * aside
            idle = 0 if latest < 0.7 * ratio else idle + 1
            if latest < ratio:
                ratio, harmless, step.w[:] = latest, absorbed, w
        return ratio, harmless

    def _set_aside(self, residual: Vector) -> Vector:
        """Take the harmless part out of a residual, and return it."""
        at, places = self._at, self._at.cone_places
        if not at.cones:
            return np.zeros(0)
        harmless = at.cones.harmless(residual[places], 1 / at.weight[places])
        residual[places] -= harmless
        return harmless

    def _dots(self, a: Vector, b: Vector) -> tuple[float, float]:
        system = self._at.system
        along, square = system.combined(system.each(partial(_dots, a, b, self._at.weight)), 0)
        return along, square


@helper
def _diagonal(nodes: Nodes, proximal: tuple[float, float], slot: int) -> Lanes:
    if nodes.kind[slot] > 0:
        return load(nodes.stiffness, slot) + proximal[0]
    return -load(nodes.stiffness, slot) - proximal[1]


@steady_kernel
def _judge(
    nodes: Nodes,
    sides: Sides,
    step: Step,
    share: float,
    proximal: tuple[float, float],
    extra: tuple[float, float],
    accuracy: Accuracy,
    slack: float,
    product: Vector,
    left: Vector,
    weight: Vector,
    first: int,
    stop: int,
) -> tuple[float, float, float]:
    """Return the worst weighted residual, the same of the `extra` diagonal, and a sum for NaN."""
    worst = bias = check = splat(0.0)
    for slot in range(first, stop):
        if not nodes.kind[slot]:
            continue
        right, dw = right_side(nodes, slot, share, pull_of(sides, step, slot)), load(step.w, slot)
        residual = right - _diagonal(nodes, proximal, slot) * dw - load(product, slot)
        residual += optional(nodes.conic, slot)
        size = load(nodes.size, slot)
        allowed = accuracy.share * smaller(size, accuracy.worth / abs(load(nodes.w, slot)))
        per = 1 / (slack * larger(allowed, 4 * EPSILON * size) + 8 * EPSILON * abs(right))
        worst, check = larger(worst, abs(residual) * per), check + residual
        bias = larger(bias, (extra[0] if nodes.kind[slot] > 0 else extra[1]) * abs(dw) * per)
        store(left, slot, residual)
        store(weight, slot, per)
    return largest(worst), largest(bias), total(check)


@steady_kernel
def _apply(
    nodes: Nodes, proximal: tuple[float, float], w: Vector, product: Vector, first: int, stop: int
) -> None:
    """Complete the product with the true matrix."""
    for slot in range(first, stop):
        own = _diagonal(nodes, proximal, slot) * load(w, slot) - optional(nodes.conic, slot)
        store(product, slot, abs(nodes.kind[slot]) * (load(product, slot) + own))


@steady_kernel
def _dots(a: Vector, b: Vector, weight: Vector, first: int, stop: int) -> tuple[float, float]:
    along = square = splat(0.0)
    for slot in range(first, stop):
        weighted = load(b, slot) * load(weight, slot)
        along += load(a, slot) * load(weight, slot) * weighted
        square += weighted * weighted
    return total(along), total(square)


@steady_kernel
def _advance(
    length: float,
    change: Vector,
    w: Vector,
    image: Vector,
    left: Vector,
    weight: Vector,
    first: int,
    stop: int,
) -> tuple[float]:
    worst = splat(0.0)
    for slot in range(first, stop):
        store(w, slot, load(w, slot) + length * load(change, slot))
        store(left, slot, load(left, slot) - length * load(image, slot))
        worst = larger(worst, abs(load(left, slot)) * load(weight, slot))
    return (largest(worst),)
