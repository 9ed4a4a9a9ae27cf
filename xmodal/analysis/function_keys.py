"""The keys of users' functions, which stay the same for as long as their code and results do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from xmodal.analysis.sketch import Sketch
from xmodal.core.digest import digest


class Evidence(NamedTuple):
    """All by which a user's function is known.

    Attributes
    ----------
    code
        A digest of its code, and of what it is applied to.
    sketch
        Samples its results, and returns their sketch.
    former_key
        Its key in the stores that have no sketches: a digest of its code and a few results.
    is_former_key_exact
        Whether that digest has all its results, to the last bit.
    """

    code: str
    sketch: Callable[[], Sketch]
    former_key: str
    is_former_key_exact: bool = False


Identify = Callable[[Evidence], str]
"""Returns the key of a user's function, which enters the names of checkpoints."""


@dataclass
class FunctionKeys:
    """Gives each function of an analysis its key, and keeps the record of them for the store.

    A function keeps the key that it has in the store if its code is the same and its sketch agrees.
    So rounding on another machine changes no name of a checkpoint, and any other change does.

    Attributes
    ----------
    stored
        The `record` of the store's last run; empty if there was none. It is None for a store from
        before sketches were recorded, whose functions keep their former keys.
    record
        For each function that was identified, its key and its sketch, by the digest of its code.
        The values are JSON-like.
    """

    stored: Mapping[str, Any] | None = field(default_factory=dict)
    record: dict[str, Any] = field(default_factory=dict)

    def identify(self, evidence: Evidence) -> str:
        """Return the key of a function, and enter it in the `record`."""
        if evidence.code not in self.record:
            self.record[evidence.code] = self._entry(evidence)
        return str(self.record[evidence.code]["key"])

    def _entry(self, evidence: Evidence) -> Mapping[str, Any]:
        """Return a function's entry in the record: the stored one if it still holds."""
        sketch = evidence.sketch()
        stored = (self.stored or {}).get(evidence.code)
        if stored and sketch.agrees_with(Sketch(tuple(stored["sums"]), stored["tolerance"])):
            return stored  # with the first sketch, so that small changes cannot add up unseen
        if self.stored is None or evidence.is_former_key_exact:
            key = evidence.former_key
        else:
            key = digest(evidence.code, sketch.digest())
        return {"key": key, "sums": list(sketch.sums), "tolerance": sketch.tolerance}


def by_former_key(evidence: Evidence) -> str:
    """Identify a function as the stores without sketches do, which takes no further sampling."""
    return evidence.former_key
