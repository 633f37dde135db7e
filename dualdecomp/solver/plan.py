"""All that is worked out from a model's matrices, and that a re-solve can therefore keep."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.blocks.layout import Layout
from dualdecomp.certificate.convexity import prove_convexity
from dualdecomp.certificate.view import Matrices
from dualdecomp.form import Form, Point
from dualdecomp.form.checks import check_matrices
from dualdecomp.form.labels import Labels
from dualdecomp.methods.dual.proximal import linear_columns
from dualdecomp.presolve.pipeline import SMOOTH, Finder, Origins, Presolved, for_dual_methods
from dualdecomp.result import Structure
from dualdecomp.runtime.arrays import Index, Mask
from dualdecomp.runtime.clock import Clock, OutOfTime
from dualdecomp.runtime.lazy import lazy
from dualdecomp.runtime.threads import run_tasks
from dualdecomp.solver.blocking import blocking, by_scenario
from dualdecomp.solver.policy import DEFAULT, Opening, Policy, has_solvers
from dualdecomp.solver.summary import summarise
from dualdecomp.structure.decomposition import Decomposition
from dualdecomp.structure.linking_columns import candidates, find_bordered
from dualdecomp.structure.split import LINKING, find_split

if TYPE_CHECKING:
    from dualdecomp.methods.dual.preconditioned import Preconditioned
    from dualdecomp.methods.ipm.method import InteriorPoint


class Used(NamedTuple):
    """The split on which the opening method works, and the form that it splits."""

    presolved: Presolved
    origins: Origins
    split: Decomposition


class Plan:
    def __init__(
        self,
        form: Form,
        labels: Labels,
        blocks: Index | None,
        clock: Clock | None = None,
        policy: Policy = DEFAULT,
    ) -> None:
        """Work out the plan, or raise `OutOfTime` once the `clock` leaves no time to use it."""
        check_matrices(form, labels)
        self.form, self.blocks, self.policy = form, blocks, policy
        self.last_ipm: InteriorPoint | None = None
        #: The last optimum, with the method that still holds it in the smooth form's terms.
        self.finished: tuple[Point, InteriorPoint] | None = None
        self.presolved: Presolved
        has_time = clock is None or clock.left > 1e-6 * form.size
        is_alone, needs_proof = form.ranks.size == 1, form.columns < form.H.nnz
        if is_alone and has_time and needs_proof and form.size < policy.max_set_up_aside:
            self._set_up_beside_proof(labels, clock)
            return
        self.convexity = prove_convexity(form.H, labels, clock if is_alone else None)
        self._presolve(clock)

    def _set_up_beside_proof(self, labels: Labels, clock: Clock | None) -> None:
        """The proof of convexity stays on the calling thread, where Ctrl-C can stop it."""
        steps: list[Callable[[], object]] = [lambda: self._presolve(None), lambda: self.opening]

        def prove() -> None:
            try:
                self.convexity = prove_convexity(self.form.H, labels, clock)
            except BaseException:
                steps.clear()
                raise
            _ = self.matrices

        def set_up() -> None:
            for step in steps:
                step()

        run_tasks(self.form.size, prove, set_up)

    def _presolve(self, clock: Clock | None) -> None:
        smooth = Presolved.start(self.form).apply(self._timed(SMOOTH, clock))
        self._smooth_steps = len(smooth.reductions)
        further = for_dual_methods(self.policy.min_square_entries, self.policy.max_square_columns)
        self.presolved = smooth.apply(self._timed(further, clock))

    def _timed(self, finders: Iterable[Finder], clock: Clock | None) -> Iterator[Finder]:
        size = self.form.size
        for find in finders:
            is_long = size > self.policy.min_interruptible and self.form.ranks.size == 1
            if clock and is_long and clock.left < 4e-8 * size:  # the rest of set-up, and one step
                raise OutOfTime(self.convexity)
            yield find

    @lazy
    def split(self) -> Decomposition:
        """The blocks and the linking rows of the presolved form, for the dual methods."""
        return find_split(self.presolved.form, self.given)

    @lazy
    def bordered(self) -> Decomposition:
        """The split for the interior-point method: of the smooth form, and with linking columns."""
        form = self.smooth.form
        known = vars(self).get("split") if form is self.presolved.form else None
        if self.blocks is not None:
            return find_bordered(form, known, self.smooth.labels(self.blocks))
        return by_scenario(self.smooth, find_bordered(form, known, None))

    @lazy
    def decomposition(self) -> Decomposition:
        """The split with a solver for each block, which only the dual methods need."""
        return self.policy.decompose(self.presolved.form, self.split)

    @lazy
    def opening(self) -> Opening:
        def links_columns() -> bool:
            may_link = next(candidates(self.smooth.form), None) is not None
            return may_link and bool((self.bordered.column_block == LINKING).any())

        def ipm_work() -> float:
            fits = self.ipm.bytes < self.policy.memory()
            return self.policy.ipm_steps * self.ipm.work_per_step if fits else np.inf

        form, has_linear = self.presolved.form, self.form.ranks.any(self.linear.any())
        given = self.entries, has_linear, lambda: self.split, lambda: self.decomposition
        return self.policy.opening(form, *given, links_columns, ipm_work)

    @lazy
    def matrices(self) -> Matrices:
        matrices = Matrices(self.form, self.convexity)
        _ = matrices.auxiliary  # every certificate needs it, and during set-up a thread is to spare
        return matrices

    @lazy
    def origins(self) -> Origins:
        return self.presolved.origins()

    @lazy
    def smooth_origins(self) -> Origins:
        return self.origins if self.smooth.form is self.presolved.form else self.smooth.origins()

    @property
    def given(self) -> Index | None:
        """The user's label for each presolved column, if any."""
        return None if self.blocks is None else self.presolved.labels(self.blocks)

    @lazy
    def used(self) -> Used:
        if self.opening is Opening.INTERIOR_POINT:
            return Used(self.smooth, self.smooth_origins, self.bordered)
        return Used(self.presolved, self.origins, self.split)

    @lazy
    def detected(self) -> Structure:
        return summarise(self.presolved, self.origins, self.split)

    @lazy
    def structure(self) -> Structure:
        """The split, with the rows that the opening method dualises."""
        if self.opening is Opening.INTERIOR_POINT:
            return summarise(*self.used)
        rows = self.origins.rows
        return self.dualising(
            rows if self.opens_preconditioned else rows[self.decomposition.dualised]
        )

    def dualising(self, rows: Index) -> Structure:
        return replace(self.detected, dualised_rows=rows[rows >= 0])

    @property
    def smooth(self) -> Presolved:
        """The presolve that leaves breakpoints and squares as rows."""
        return self.presolved.head(self._smooth_steps)

    @lazy
    def has_dual(self) -> bool:
        """Whether a dual method can run at all."""
        form = self.presolved.form
        return not form.ranks.any(form.cones.rows > 0) and has_solvers(form, self.decomposition)

    @lazy
    def layout(self) -> Layout:
        return Layout(self.presolved.form, self.decomposition, self.policy.max_lbfgs_rows)

    @lazy
    def linear(self) -> Mask:
        return linear_columns(self.presolved.form)

    @lazy
    def may_precondition(self) -> bool:
        """Whether it looks like a network: strongly convex, with many equalities to dualise."""
        form, dualised = self.presolved.form, self.decomposition.dualised
        if (
            form.ranks.size > 1
            or form.terms
            or self.linear.any()
            or self.entries < self.policy.small / 10
        ):
            return False
        equalities = int(np.count_nonzero((form.row_lower == form.row_upper)[dualised]))
        return 2 * equalities > form.rows and not self.policy.suits_lbfgs(form, self.decomposition)

    @lazy
    def opens_preconditioned(self) -> bool:
        """Where H links columns, IDFG has no compiled steps that would be worth trying first."""
        form = self.presolved.form
        return self.may_precondition and form.H.nnz > form.columns and bool(self.preconditioned)

    @lazy
    def preconditioned(self) -> "Preconditioned | None":
        from dualdecomp.methods.dual.preconditioned import Preconditioned, row_groups

        form = self.presolved.form
        return Preconditioned.of(form.H, form.G, row_groups(form), np.zeros(form.columns, np.bool_))

    @lazy
    def entries(self) -> float:
        """The size of the largest rank's presolved form."""
        form = self.presolved.form
        return form.ranks.max(float(form.G.nnz + form.H.nnz + form.columns))

    @lazy
    def ipm(self) -> "InteriorPoint":
        """The interior-point method on the current vectors, not yet begun."""
        from dualdecomp.methods.ipm.method import InteriorPoint  # many solves never need it

        form, last = self.smooth.form, self.last_ipm
        if form.ranks.any(last is None) or last is None:
            is_small = form.size < self.policy.min_split_size
            self.last_ipm = InteriorPoint(
                form, None if is_small else blocking(self.smooth, self.bordered)
            )
        else:
            self.last_ipm = last.renewed(form)
        return self.last_ipm

    def renew(self, form: Form, blocks: Index | None) -> bool:
        """Take a form that differs in its vectors alone, or return False and be of no more use."""
        old = self.form
        pairs = (blocks, self.blocks), (form.defines, old.defines), (form.shared, old.shared)
        if not (
            form.ranks is old.ranks
            and form.tied == old.tied
            and _same_matrix(form.H, old.H)
            and _same_matrix(form.G, old.G)
            and all(_same(a, b) for a, b in (*pairs, *zip(form.cones, old.cones, strict=True)))
        ):
            return False
        form = form.changed(H=old.H, G=old.G)
        if (presolved := self.presolved.renewed(form)) is None:
            return False
        self.form, self.presolved = form, presolved
        vars(self).pop("ipm", None)
        vars(self).pop("used", None)
        if presolved.form.terms is not None and not _same(
            vars(self).pop("linear", None), self.linear
        ):
            vars(self).pop("opening", None)  # a term has gained or lost its box
            return form.ranks.size == 1  # no rank can choose anew without the others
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
