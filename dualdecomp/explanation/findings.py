"""Put the plan for a model into sentences."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dualdecomp.explanation.outcome import outcome
from dualdecomp.explanation.reading import Reading, families
from dualdecomp.form import Form
from dualdecomp.linalg.sparse import submatrix
from dualdecomp.result import Result, counted
from dualdecomp.runtime.arrays import Index, where
from dualdecomp.solver.plan import Plan
from dualdecomp.solver.policy import Opening
from dualdecomp.structure.decomposition import Decomposition
from dualdecomp.structure.split import LINKING, components, find_split

_SHOWN = 6  # names in one list


def findings(reading: Reading, plan: Plan, result: Result | None) -> dict[str, list[str]]:
    """Return the sentences under each heading."""
    sections = {
        "Blocks": [*_blocks(reading, plan), *_obstacle(reading, plan)],
        "Coupling": [*_coupling(reading, plan)] or ["None: no constraint spans two blocks."],
        "Presolve": [f"{name.capitalize()}: {n:,}." for name, n in plan.structure.presolve.items()],
        "Method": [_method(plan)],
        "Last solve": [*outcome(reading, plan, result)] if result else [],
    }
    return {heading: lines for heading, lines in sections.items() if lines}


def _span(sizes: Index, noun: str) -> str:
    least, most = int(sizes.min()), int(sizes.max())
    return counted(most, noun) if least == most else f"{least:,} to {counted(most, noun)}"


def _blocks(reading: Reading, plan: Plan) -> Iterator[str]:
    structure, sizes = (
        plan.structure,
        np.bincount(plan.used.split.column_block + 1)[1:].astype(np.int32),
    )
    if not sizes.size:
        yield "None: presolve settles every variable."
        return
    yield f"{counted(structure.blocks, 'block')} of {_span(sizes, 'variable')}."
    largest = where(structure.column_block == sizes.argmax())
    if largest.size and sizes.max() > 1:
        shown = [reading.labels.column(j) for j in largest[:3]] + ["..."] * (largest.size > 3)
        yield f"The largest holds {', '.join(shown)}"
    if (local := where(structure.row_block >= 0)).size:
        names = families(reading.constraints, local)
        yield f"Inside them: {counted(local.size, 'row')} of {names}."


def _row_names(reading: Reading, origin: Index) -> np.ndarray:
    """Presolve adds a row only for the argument of a cost term, such as the sum in log(sum(x))."""
    names = [reading.constraints[i] if i >= 0 else "a term of the objective" for i in origin]
    return np.array(names, dtype=object)


def _coupling(reading: Reading, plan: Plan) -> Iterator[str]:
    if (linking := plan.structure.linking_variables).size:
        shared = families(reading.variables, linking)
        yield f"{shared}: {counted(linking.size, 'linking variable')}, shared by the blocks."
    G, block = plan.used.presolved.form.G, plan.used.split.column_block
    rows = where(plan.used.split.row_block == LINKING)
    touched = submatrix(G, rows).astype(bool)
    touched.indices = block[touched.indices].clip(0)
    touched.data = block[submatrix(G, rows).indices] != LINKING
    touched.has_canonical_format = touched.has_sorted_indices = False
    touched.sum_duplicates()
    touched.eliminate_zeros()
    reach = np.diff(touched.indptr)
    names = _row_names(reading, plan.used.origins.rows[rows])
    common = Counter(names).most_common()
    for name, count in common[:_SHOWN]:
        own = reach[names == name]
        blocks = _span(own, "block") if own.any() else "linking variables alone"
        yield f"{name}: {counted(count, 'coupling row')}, {'each ' * (count > 1)}over {blocks}."
    if len(common) > _SHOWN:
        yield f"And {counted(len(common) - _SHOWN, 'more constraint')}."
    if len(common) == 1 and not linking.size:
        yield f"Only {common[0][0]} ties the blocks together."


def _decomposes(split: Decomposition) -> bool:
    columns, coupling = split.column_block.size, np.count_nonzero(split.row_block == LINKING)
    few = 2 * coupling <= split.row_block.size or 4 * coupling <= columns
    return bool(few) and _has_small_blocks(split)


def _has_small_blocks(split: Decomposition) -> bool:
    block = split.column_block
    return bool(split.blocks > 1 and np.bincount(block + 1).max() <= 0.6 * block.size)


def _obstacle(reading: Reading, plan: Plan) -> Iterator[str]:
    """Say so if the split is poor, and name the one cause if there is one."""
    form, origins = plan.used.presolved.form, plan.used.origins
    if form.columns < 2 or _decomposes(plan.used.split):
        return
    component = components(form)
    tied = where(component == np.bincount(component).argmax())
    if tied.size > 0.6 * form.columns:
        names = families(reading.variables, origins.columns[tied][origins.columns[tied] >= 0])
        yield (
            f"The objective's quadratic term in {names} ties {tied.size:,} variables together. "
            "If it is a diagonal plus a few factors, write those as sum_squares(factors @ x)."
        )
    elif culprit := _culprit(_row_names(reading, origins.rows), form, plan.used.split):
        yield f"{culprit} ties everything together: without it the model would fall apart."
    yield "This model has little to decompose, so a general solver may be as fast."


def _culprit(names: np.ndarray, form: Form, split: Decomposition) -> str | None:
    """Find a constraint without which the form decomposes. One inside small blocks ties nothing."""
    common = Counter(names).most_common(20)
    suspects = set(names[split.row_block == LINKING] if _has_small_blocks(split) else names)
    linear = np.arange(form.rows) < form.linear_rows
    cone_of = np.repeat(np.arange(form.cones.kind.size), np.diff(form.cones.start))
    for name, _ in reversed(common if len(common) > 1 else []):
        if name not in suspects:
            continue
        rows = where(names != name)
        cones, sizes = np.unique(cone_of[(names != name)[~linear]], return_counts=True)
        start = np.append(0, sizes.cumsum()).astype(np.int32)
        rest = form.changed(
            G=submatrix(form.G, rows),
            row_lower=form.row_lower[rows],
            row_upper=form.row_upper[rows],
            cones=form.cones._replace(kind=form.cones.kind[cones], start=start),
        )
        if _decomposes(find_split(rest)):
            return str(name)
    return None


def _method(plan: Plan) -> str:
    form = plan.presolved.form
    if not form.columns:
        return "None is needed."
    is_linear = plan.linear.any()
    if plan.opening is Opening.ROUGH_MULTIPLIERS:
        return "L-BFGS steps for rough prices, then Newton steps on the blocks left in doubt."
    if plan.opening is Opening.INTERIOR_POINT:
        reason = "it is one block" if plan.used.split.blocks <= 3 else "its blocks have many rows"
        reason = "its blocks share variables" if plan.structure.linking_variables.size else reason
        reason = "it is not strongly convex" if is_linear else reason
        reason = "it has cones" if form.cones.rows else reason
        return f"Newton steps (interior point), since {reason}."
    method = "L-BFGS steps" if plan.policy.suits_lbfgs(form, plan.decomposition) else "IDFG"
    rows, batches = plan.decomposition.dualised.size, plan.decomposition.batches
    inner = "exact solves" if all(b.solver.sweeps == 1 for b in batches) else "coordinate descent"
    if plan.opens_preconditioned:
        method, rows, inner = "Preconditioned L-BFGS steps", form.rows, "exact solves"
    may_follow = plan.may_precondition and not plan.opens_preconditioned
    linking = int(np.count_nonzero(plan.used.split.row_block == LINKING))
    parts = f" ({linking:,} for coupling rows and {rows - linking:,} for rows inside the blocks)"
    return (
        f"{method} on {counted(rows, 'price')}{parts * (rows > linking)}"
        f"{' in a proximal loop' * bool(is_linear)}, with {inner} in the blocks. "
        + "Preconditioned L-BFGS steps follow if that is slow. " * may_follow
        + "Newton steps finish if progress stalls."
    )
