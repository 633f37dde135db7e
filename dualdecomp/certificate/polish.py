"""Make the sums that nearly cancel in a certificate cancel to rounding."""

from collections.abc import Callable

import numpy as np

from dualdecomp.form import Form
from dualdecomp.runtime.arrays import Vector

#: Entries below such a share of the largest are tried as noise, the highest share first.
NOISE_LEVELS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-11, 0.0)
NEARLY = 1e-4  #: A sum that cancels to this share of its terms is worth polishing.
EXACTLY = 1e-11  #: Polishing makes a sum over linear rows cancel to this share.
CLEAR = 1e3  #: What a certificate shows must exceed what fails to cancel in it by this factor.
_STEPS = 200

Map = Callable[[Vector], Vector]
Square = Callable[[Vector], float]


def tolerance(form: Form) -> float:
    """Return the share of its terms to which a sum must cancel. Cones resist polishing."""
    return 1e-7 if form.ranks.any(form.cones.rows > 0) else EXACTLY


def least_change(
    apply: Map, adjoint: Map, wanted: Vector, square_in: Square, square_out: Square
) -> Vector:
    """Return the shortest d that brings `apply(d)` nearest to `wanted`, by conjugate gradients.

    `square_in` and `square_out` give the squared length of an argument and of a value of `apply`.
    """
    residual = wanted.copy()
    direction = gradient = adjoint(residual)
    change, steepness = np.zeros(gradient.size), square_in(gradient)
    enough = 1e-20 * steepness
    for _ in range(_STEPS):
        image = apply(direction)
        if steepness <= enough or not (curvature := square_out(image)) > 0:
            break
        change += steepness / curvature * direction
        residual -= steepness / curvature * image
        gradient, before = adjoint(residual), steepness
        steepness = square_in(gradient)
        direction = gradient + steepness / before * direction
    return change
