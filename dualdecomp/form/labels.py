"""The user's own names for columns and rows, looked up only when a message needs them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from dualdecomp.runtime.arrays import Index


class Labels(Protocol):
    def column(self, index: int) -> str:
        """Name one entry of a variable, such as `power[3, 7]`."""

    def row(self, index: int) -> str:
        """Name one entry of a constraint."""


@dataclass(frozen=True)
class ListedLabels:
    """Names from two lists; positions stand in where a list is missing."""

    columns: Sequence[str] | None = None
    rows: Sequence[str] | None = None

    def column(self, index: int) -> str:
        return f"x[{index}]" if self.columns is None else self.columns[index]

    def row(self, index: int) -> str:
        return f"row {index}" if self.rows is None else self.rows[index]


@dataclass(frozen=True, eq=False)
class SelectedLabels:
    """The names of a presolved form, given the original position of each column and row."""

    original: Labels
    columns: Index
    rows: Index

    def column(self, index: int) -> str:
        origin = int(self.columns[index])
        return self.original.column(origin) if origin >= 0 else "a function's argument"

    def row(self, index: int) -> str:
        origin = int(self.rows[index])
        return self.original.row(origin) if origin >= 0 else "a function's argument"


def without_subscript(name: str) -> str:
    """Turn `power[3, 7]` or a file's `power(3_7)` into `power`. `constraints[3]` is a name."""
    subscript = r"(?<!^constraints)(?<! of constraints)\[[^\[\]]*\]$|(?<=\w)\([^()]*\)_?$"
    return re.sub(subscript, "", name) or name
