"""The largest values and nestings that an analysis may have, far above what real ones need.

With them a mistaken or damaged file gets a message at once, and cannot exhaust time or memory.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from xmodal.errors import InputError

MAX_LMAX = 5000
MAX_NSIDE = 8192
MAX_FIELDS = 8
MAX_SKIES = 100_000
MAX_ROUNDS = 100_000
MAX_TEMPLATES = 10_000
"""The most templates, where each point of a scan counts as one."""
MAX_CUTS = 100
MAX_FACTORS = 100
"""The most masks in a product, and the most terms in a sum of maps."""
MAX_FWHM = 10_800
"""The widest beam, in arcmin: 180°."""
MAX_NUMBER = 1e30
"""The largest absolute value of any number but the seed."""
MAX_DEPTH = 12
"""The most tables and lists that may lie one within another."""
MAX_VALUES = 2_000_000
"""The most values in all tables, lists and scans together."""

_SEED_LIMIT = 2**256  # numpy suggests seeds of 128 bits


class _Node(NamedTuple):
    """A value of the analysis, with its dotted key and its depth, which is 1 at the top."""

    key: str
    value: Any
    depth: int

    def children(self) -> list["_Node"]:
        """Return the entries of a table or a list. Those of a list have the key of the list."""
        if isinstance(self.value, Mapping):
            return [
                _Node(f"{self.key:.80}.{name!s:.80}", item, self.depth + 1)
                for name, item in self.value.items()
            ]
        return [_Node(self.key, item, self.depth + 1) for item in self.value]


def check_nesting(content: Mapping[str, Any]) -> None:
    """Refuse tables and lists that are too deep or too many, and numbers that are too large.

    `content` is an analysis as it is written, before its keys are validated.
    """
    pending = [_Node(str(key), value, depth=1) for key, value in content.items()]
    value_count = 0
    while pending:
        node = pending.pop()
        if isinstance(node.value, Mapping | list | tuple):
            if node.depth > MAX_DEPTH:
                raise InputError(f"{node.key:.80}: it is nested more than {MAX_DEPTH} deep")
            value_count += len(node.value)
            if value_count > MAX_VALUES:
                raise InputError(
                    f"{node.key:.80}: the analysis contains more than {MAX_VALUES:,} values"
                )
            pending += node.children()
        elif _is_scan_length(node):
            value_count += node.value  # validation expands the scan to so many numbers
            if value_count > MAX_VALUES:
                raise InputError(f"{node.key:.80}: the scans have more than {MAX_TEMPLATES} points")
        elif _is_too_large(node):
            raise InputError(f"{node.key:.80}: a number may be at most {MAX_NUMBER:g} in size")


def _is_scan_length(node: _Node) -> bool:
    """Tell whether a value is an allowed `num` of a scan `{ start, stop, num }`."""
    is_named_num = node.key.endswith(".num")
    return is_named_num and isinstance(node.value, int) and 0 < node.value <= MAX_TEMPLATES


def _is_too_large(node: _Node) -> bool:
    """Tell whether a value is a finite number above the limit. Validation refuses infinities."""
    if not isinstance(node.value, int | float):
        return False
    if node.key == "simulations.seed" and node.value < _SEED_LIMIT:
        return False
    return MAX_NUMBER < abs(node.value) < math.inf
