"""The name under which a piece of work appears in a run's progress and in its plan."""

from dataclasses import dataclass, field, replace
from typing import Self


@dataclass(frozen=True)
class Activity:
    """One line of a run's progress.

    Attributes
    ----------
    code
        What identifies the activity, so that the time expected for it can be looked up.
    title
        What the user sees. It is not compared, so it may be reworded freely.
    side_analysis
        The label of the side analysis that the work belongs to; empty for the run's own.
    """

    code: str
    title: str = field(compare=False)
    side_analysis: str = ""

    def __str__(self) -> str:
        return f"{self.title}, {self.side_analysis}" if self.side_analysis else self.title

    def within(self, side_analysis: str) -> Self:
        """Return the same activity as part of a side analysis."""
        return replace(self, side_analysis=side_analysis)
