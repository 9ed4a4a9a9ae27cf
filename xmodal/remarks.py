"""Notes and warnings about an analysis, as records that programs can tell apart.

A remark's `level` and `code` are what the package acts on. Its wording is for people alone: it is
never tested or hashed, so it can be improved without changing any result.
"""

import json
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Self

import numpy as np
from numpy.typing import NDArray

from xmodal.errors import ResultWarning

INPUT_CONVERTED = "input-converted"
"""The code of every remark which says that a file's values are not used as they are written."""


class Level(StrEnum):
    """How much a remark matters."""

    NOTE = "note"
    """Something was assumed or inferred."""
    WARNING = "warning"
    """A result may be wrong or mis-scaled."""
    ERROR = "error"
    """A sky contradicts the model so grossly that a run stops, if it checks the power."""


@dataclass(frozen=True)
class Remark:
    """One note or warning.

    Attributes
    ----------
    code
        The kind of remark, in lower-case words joined by hyphens, such as `"few-simulations"`.
    fact
        What is said, with the remedy if there is one.
    subject
        The file, map, field or template that it is said of. A store joins the remarks that differ
        only in their subject.
    """

    level: Level
    code: str
    fact: str
    subject: str = ""

    @property
    def text(self) -> str:
        """The sentence that the user reads."""
        return f"{self.subject}: {self.fact}" if self.subject else self.fact

    def to_record(self) -> dict[str, str]:
        """Return the remark as a table that JSON can represent."""
        return asdict(self)

    @classmethod
    def from_record(cls, record: Mapping[str, str]) -> Self:
        """Rebuild a remark from the result of `to_record`."""
        return cls(Level(record["level"]), record["code"], record["fact"], record["subject"])


def note(code: str, fact: str, subject: str = "") -> Remark:
    """Return a remark on something that was assumed or inferred."""
    return Remark(Level.NOTE, code, fact, subject)


def warning(code: str, fact: str, subject: str = "") -> Remark:
    """Return a remark on something that may make a result wrong."""
    return Remark(Level.WARNING, code, fact, subject)


def texts(remarks: Iterable[Remark], level: Level | None = None) -> list[str]:
    """Return the sentences of the remarks at one `level`, or of all, without repeats."""
    chosen = (remark for remark in remarks if level is None or remark.level is level)
    return list(dict.fromkeys(remark.text for remark in chosen))


def issue_warnings(remarks: Iterable[Remark], stacklevel: int = 2) -> None:
    """Issue a `ResultWarning` for each warning among `remarks`.

    `stacklevel` counts as in `warnings.warn`, from the caller of this function.
    """
    for text in texts(remarks, Level.WARNING):
        warnings.warn(text, ResultWarning, stacklevel=stacklevel + 1)


def remarks_to_array(remarks: Iterable[Remark]) -> NDArray[np.str_]:
    """Encode remarks as an array of JSON strings, which a checkpoint can save without pickling."""
    return np.array([json.dumps(remark.to_record()) for remark in remarks], str)


def remarks_from_array(encoded: Iterable[str]) -> list[Remark]:
    """Decode the result of `remarks_to_array`."""
    return [Remark.from_record(json.loads(record)) for record in encoded]
