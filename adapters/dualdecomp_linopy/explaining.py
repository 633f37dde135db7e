"""Read a model for `dualdecomp.explain`."""

from typing import Any

from dualdecomp.explanation.reading import Reading
from dualdecomp_linopy.solver import LAST_RESULT
from dualdecomp_linopy.translation import translate


def read(model: Any) -> Reading:
    translation = translate(model)
    names = translation.columns.families(), translation.rows.families()
    return Reading(translation.form, translation, *names, LAST_RESULT.get(model))
