"""An explanation in a terminal, in a notebook and as a picture."""

import html
import textwrap
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.result import Structure, printable
from dualdecomp.runtime.extras import require

_MOST_DOTS = 200_000


class Explanation:
    """How a model splits and how it will be solved. `dualdecomp.explain` makes it; print it."""

    def __init__(self, sections: dict[str, list[str]], structure: Structure, G: csr_array) -> None:
        self._sections, self._G = sections, G
        #: The split, as a solve would report it.
        self.structure = structure

    def __repr__(self) -> str:
        lines = []
        for heading, sentences in self._sections.items():
            lines.append(heading)
            for sentence in sentences:
                plain = printable(sentence)
                lines += textwrap.wrap(plain, 96, initial_indent="  ", subsequent_indent="    ")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        # Notebooks typeset what stands between dollar signs, except in <pre>.
        return f"<pre>{html.escape(repr(self))}</pre>"

    def plot(self) -> Any:
        """Draw the constraint matrix in block order, and return the Matplotlib figure."""
        column_block, row_block = self.structure.column_block, self.structure.row_block
        columns = np.argsort(column_block, kind="stable")[np.count_nonzero(column_block < 0) :]
        linking = self.structure.linking_variables
        columns = np.concatenate([columns, linking])
        local = np.argsort(row_block, kind="stable")[np.count_nonzero(row_block < 0) :]
        figure = require("matplotlib.figure", "plot").Figure((7, 6), layout="constrained")
        panels = figure.subplots(2, sharex=True, height_ratios=(3, 1))
        coupling = self.structure.coupling_rows
        parts = ("local rows", local.astype(np.int32), "C0"), ("coupling rows", coupling, "C1")
        for panel, (title, rows, colour) in zip(panels, parts, strict=True):
            entries = self._G[rows][:, columns].tocoo()
            shown = np.random.default_rng(0).permutation(entries.nnz)[:_MOST_DOTS]
            size = float(np.clip(300 / max(columns.size, 1), 0.7, 8))
            panel.plot(entries.col[shown], entries.row[shown], "s", ms=size, mew=0, color=colour)
            shown = shown[entries.col[shown] >= columns.size - linking.size]
            if shown.size:
                panel.plot(entries.col[shown], entries.row[shown], "s", ms=size, mew=0, color="C3")
            panel.set(ylabel=title, ylim=(max(rows.size, 1) - 0.5, -0.5))
        panels[1].set_xlabel("variables, block by block" + ", then linking" * bool(linking.size))
        return figure
