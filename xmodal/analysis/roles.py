"""The `Roles` that an analysis gives its templates in a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xmodal.analysis.inputs import Analysis
from xmodal.modal.fit import Roles


def roles_in(analysis: Analysis, labels: Sequence[str]) -> Roles:
    """Return the roles of the templates with these `labels`. One that it lacks has none."""
    tables = {
        template.label: {"label": template.entry, **dict(analysis.keys.templates[template.entry])}
        for template in analysis.templates
    }
    return roles_from_tables(tables, labels)


def roles_from_tables(tables: Mapping[str, Mapping[str, Any]], labels: Sequence[str]) -> Roles:
    """Return the roles of some templates, given the keys of their entries of [templates].

    An entry's own name, which is its default shape, is taken from any key "label" in its table.
    """
    orthogonal_to = np.zeros((len(labels), len(labels)), bool)
    is_lensing = np.zeros(len(labels), bool)
    is_all_lensing = np.zeros(len(labels), bool)
    for row, label in enumerate(labels):
        if label not in tables:
            continue
        table = tables[label]
        others = table.get("orthogonal_to") or []
        orthogonal_to[row] = [column in others for column in labels]

        is_built_in = table.get("file") is None and table.get("function") is None
        shape = table.get("shape") or table.get("label", label)
        is_restricted = table.get("triplets") or table.get("parity", "both") != "both" or others
        is_lensing[row] = is_built_in and shape == "lensing"
        is_all_lensing[row] = is_lensing[row] and not is_restricted
    return Roles(orthogonal_to, is_lensing, is_all_lensing)
