"""All that is worked out from a model's matrices, and that a re-solve can therefore keep."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.blocks.layout import Layout
from dualdecomp.certificate.curvature import prove_curvature
from dualdecomp.certificate.view import Matrices
from dualdecomp.form import Form
from dualdecomp.form.checks import check_matrices
from dualdecomp.form.labels import Labels
from dualdecomp.linalg.sparse import pick
from dualdecomp.presolve.pipeline import FOR_GRADIENT, SMOOTH, Finder, Origins, Presolved
from dualdecomp.result import Structure
from dualdecomp.runtime.arrays import Index, Mask
from dualdecomp.runtime.clock import Clock, OutOfTime
from dualdecomp.runtime.lazy import lazy
from dualdecomp.runtime.threads import run_beside
from dualdecomp.solver.summary import summarise
from dualdecomp.structure.split import Split, find_split

if TYPE_CHECKING:
    from dualdecomp.methods.ipm import Newton  # type: ignore[import-not-found, unused-ignore]


_WORTH_CUTTING_SHORT = 3_000_000  # a smaller form is set up and certified within half a second
_QUICKLY_SET_UP = 10_000_000  # Ctrl-C must wait for a helper's step, so a larger form has none


class Plan:
    def __init__(
        self,
        form: Form,
        labels: Labels,
        blocks: Index | None,
        clock: Clock | None = None,
        look_ahead: Callable[["Plan"], object] | None = None,
    ) -> None:
        """Work out the plan, or raise `OutOfTime` once the `clock` leaves no time to use it.

        While a cost is proved convex, a spare thread may call `look_ahead` on the plan so far.
        """
        check_matrices(form, labels)
        self.form, self.blocks = form, blocks
        self._last_newton: Newton | None = None
        self.presolved: Presolved
        has_time = clock is None or clock.left > 1e-6 * form.size
        is_alone = form.ranks.size == 1
        if is_alone and has_time and form.columns < form.H.nnz and form.size < _QUICKLY_SET_UP:
            self._set_up_beside_proof(labels, clock, look_ahead)
            return
        self.curvature = prove_curvature(form.H, labels, clock if is_alone else None)
        self._presolve(clock)

    def _set_up_beside_proof(
        self, labels: Labels, clock: Clock | None, look_ahead: Callable[["Plan"], object] | None
    ) -> None:
        """The proof stays on the calling thread, where Ctrl-C can stop it."""
        steps: list[Callable[[], object]] = [lambda: self._presolve(None), lambda: self.split]
        steps += [partial(look_ahead, self)] if look_ahead else []

        def prove() -> None:
            try:
                self.curvature = prove_curvature(self.form.H, labels, clock)
            except BaseException:
                steps.clear()
                raise
            _ = self.matrices

        def set_up() -> None:
            for step in steps:
                step()

        run_beside(self.form.size, prove, set_up)

    def _presolve(self, clock: Clock | None) -> None:
        smooth = Presolved.start(self.form).apply(self._timed(SMOOTH, clock))
        self._smooth_steps = len(smooth.reductions)
        self.presolved = smooth.apply(self._timed(FOR_GRADIENT, clock))

    def _timed(self, finders: Iterable[Finder], clock: Clock | None) -> Iterator[Finder]:
        size = self.form.size
        for find in finders:
            is_long = size > _WORTH_CUTTING_SHORT and self.form.ranks.size == 1
            if clock and is_long and clock.left < 4e-8 * size:  # the rest of set-up, and one step
                raise OutOfTime(self.curvature)
            yield find

    @lazy
    def split(self) -> Split:
        return find_split(self.presolved.form, self.given)

    @lazy
    def matrices(self) -> Matrices:
        matrices = Matrices(self.form, self.curvature)
        _ = matrices.auxiliary  # every certificate needs it, and during set-up a thread is to spare
        return matrices

    @lazy
    def origins(self) -> Origins:
        return self.presolved.origins()

    @property
    def given(self) -> Index | None:
        """The user's label for each presolved column, if any."""
        if self.blocks is None:
            return None
        return pick(np.append(self.blocks, np.int32(-1)), self.origins.columns)

    @lazy
    def structure(self) -> Structure:
        return summarise(self.presolved, self.origins, self.split)

    @property
    def smooth(self) -> Presolved:
        """The presolve that leaves kinks and squares as rows."""
        return self.presolved.head(self._smooth_steps)

    @lazy
    def layout(self) -> Layout:
        return Layout(self.presolved.form, self.split)

    @lazy
    def uncurved(self) -> Mask:
        """Marks the presolved columns that have no curvature from H."""
        return np.asarray(self.presolved.form.H.diagonal() <= 0)

    @lazy
    def entries(self) -> float:
        """The size of the largest rank's presolved form."""
        form = self.presolved.form
        return form.ranks.max(float(form.G.nnz + form.H.nnz + form.columns))

    @lazy
    def newton(self) -> "Newton":
        """Newton steps on the current vectors, not yet begun."""
        from dualdecomp.methods.ipm import Newton  # many solves never need its imports

        form, last = self.smooth.form, self._last_newton
        if form.ranks.any(last is None) or last is None:
            self._last_newton = Newton(form)
        else:
            self._last_newton = last.renewed(form)
        return self._last_newton

    def renew(self, form: Form, blocks: Index | None) -> bool:
        """Take a form that differs in its vectors alone, or return False and be of no more use."""
        old = self.form
        pairs = (blocks, self.blocks), (form.defines, old.defines), (form.shared, old.shared)
        if not (
            form.ranks is old.ranks
            and _same_matrix(form.H, old.H)
            and _same_matrix(form.G, old.G)
            and all(_same(a, b) for a, b in (*pairs, *zip(form.cones, old.cones, strict=True)))
        ):
            return False
        form = form.changed(H=old.H, G=old.G)
        if (presolved := self.presolved.renewed(form)) is None:
            return False
        self.form, self.presolved = form, presolved
        vars(self).pop("newton", None)
        return True


def is_same_problem(a: Form, b: Form) -> bool:
    """Compare the vectors of two forms that share a plan."""
    names = "q", "constant", "lower", "upper", "row_lower", "row_upper"
    return all(_same(getattr(a, name), getattr(b, name)) for name in names)


def _same(a: Any, b: Any) -> bool:
    return a is b or (a is not None and b is not None and np.array_equal(a, b))


def _same_matrix(a: csr_array, b: csr_array) -> bool:
    return a is b or (
        a.shape == b.shape
        and all(_same(getattr(a, part), getattr(b, part)) for part in ("indptr", "indices", "data"))
    )
