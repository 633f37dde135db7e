"""The user's own names for columns and rows, looked up only when a message needs them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol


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
